package plugintest

import (
	"encoding/json"
	"fmt"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/conf"
)

func TestNumbersAreTheSameWhenTheirValuesAre(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	number := func() string {
		return pick("", "-") + pick("0", "1", "10", "100", "11") + pick("", ".0", ".1", ".10", ".01") + pick("", "e0", "e1", "E+2", "e-1", "e-02")
	}
	same := 0
	for range 20_000 {
		a, b := number(), number()
		x, _ := new(big.Rat).SetString(a)
		y, _ := new(big.Rat).SetString(b)
		require.Equal(t, x.Cmp(y) == 0, sameNumber(json.Number(a), json.Number(b)), "%s and %s", a, b)
		if a != b && x.Cmp(y) == 0 {
			same++
		}
	}
	assert.Greater(t, same, 100)
}

func TestPercentilesAreByNearestRank(t *testing.T) {
	sorted := []int{1, 2, 3, 4, 5, 6, 7, 8, 9, 10}
	for p, want := range map[int]int{0: 1, 50: 5, 90: 9, 99: 10, 100: 10} {
		assert.Equal(t, want, percentile(sorted, p), fmt.Sprint(p))
	}
}

func FuzzCasesFile(f *testing.F) {
	f.Add("mocks: [{tool: t, error: E5001}]\nfetch: [{path: /}]\ncases: [{name: a, context: {C2.a: 1}, expect: {delta: {}, calls: [t], error: {code: E4002}}}]")
	f.Add("limits: {fuel: 1}\ngrants: {dirs: [~]}\ncases: [~, {name: b, args: {}, expect: [1]}]")
	f.Fuzz(func(t *testing.T, text string) {
		report := &conf.Report{}
		root, _ := conf.Parse("cases.yaml", []byte(text), report)
		for _, c := range decodeFile(root, report).Cases {
			if report.Err() == nil {
				require.NotEmpty(t, c.Name)
				require.False(t, c.isLayer && c.Args != nil)
			}
		}
	})
}
