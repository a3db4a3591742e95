package accp_test

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/vectors"
)

func TestOnlyLenientModeReadsLooseFrames(t *testing.T) {
	for wire, want := range map[string]any{
		`@a>req:x{k:@ops:page}` + meta:    "@ops:page",
		`@a>req:x{k:[up:+3%,b]}` + meta:   []any{"up:+3%", "b"},
		`@a>req:x{k:null}`:                nil,
		`@a>ping:x{k:v}` + meta:           "v",
		`@a>req:x{k:v}[mid:one,seq:4]`:    "v",
		"  @a>req:x{j:1|\r\n    k:v}\r\n": "v",
	} {
		f, err := accp.Codec{Lenient: true}.Decode([]byte(wire))
		require.NoError(t, err, wire)
		got, ok := f.Params.Get("k")
		assert.True(t, ok)
		assert.Equal(t, want, got)
		_, err = accp.Decode([]byte(wire))
		assert.Error(t, err, wire)
	}
}

func TestLenientModeStillRefusesAmbiguity(t *testing.T) {
	for _, wire := range []string{`@a>req:x{k:1|k:2}`, `@a>shout:x{}`, `@a>req:x{k:[1}`, `@a>req:x{k:a b}`} {
		_, err := accp.Codec{Lenient: true}.Decode([]byte(wire))
		assert.Error(t, err, wire)
	}
}

func TestLenientModeReadsEveryExampleInTheDraft(t *testing.T) {
	draft, err := os.ReadFile(filepath.Join(vectors.Path(t, "."), "..", "specs", "accp-draft.txt"))
	require.NoError(t, err)
	// An example starts a line with @, and goes on after a line that ends in a separator.
	examples := regexp.MustCompile(`(?m)^ +@(?:.*[|,]\s*\n)*.*`).FindAll(draft, -1)
	require.Len(t, examples, 20)
	for _, example := range examples {
		f, err := accp.Codec{Lenient: true}.Decode(example)
		require.NoError(t, err, "%s", example)
		assert.NotEmpty(t, f.Params)
	}
}
