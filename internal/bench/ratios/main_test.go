package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestMediansAreSetBesideTheirBaselines(t *testing.T) {
	var out strings.Builder
	assert.NoError(t, report(strings.NewReader(`pkg: example.com/codec
BenchmarkEncode/small/lamina-2   10   1000 ns/op
BenchmarkEncode/small/lamina-2   10   9000 ns/op
BenchmarkEncode/small/lamina-2   10   2000 ns/op
BenchmarkEncode/small/json-2     10   5000 ns/op   3 B/op
BenchmarkEncode/large/json-2     10   7000 ns/op
BenchmarkCall-2   10   900 fresh-ns/op   30 lamina-ns/op
`), &out))
	assert.Regexp(t, `as fast\ncodec: Encode/small/lamina +2.00 +json +5.00 +2.50\ncodec: Call/lamina +0.03 +fresh +0.90 +30.00\n$`, out.String())
	assert.Error(t, report(strings.NewReader("FAIL\texample.com/codec [build failed]\n"), &out))
}
