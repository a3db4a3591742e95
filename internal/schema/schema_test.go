package schema_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/schema"
)

func parse(t *testing.T, text string) map[string]any {
	v, err := jsonv.Parse([]byte(text), 64)
	require.NoError(t, err)
	return v.(map[string]any)
}

func TestSchemasThatCouldHarmTheHostAreRefused(t *testing.T) {
	file := filepath.Join(t.TempDir(), "other.json")
	require.NoError(t, os.WriteFile(file, []byte(`{}`), 0o600))
	var defs []string
	for i := range 40 {
		defs = append(defs, fmt.Sprintf(`"d%d":{"allOf":[{"$ref":"#/$defs/d%d"},{"$ref":"#/$defs/d%[2]d"}]}`, i, i+1))
	}
	for text, want := range map[string]string{
		`{"$ref":"file://` + filepath.ToSlash(file) + `"}`:                           "only to its own parts",
		`{"$ref":"#/$defs/d0","$defs":{` + strings.Join(defs, ",") + `,"d40":true}}`: "2,000,000 steps",
		`{"maximum":1e999999999}`:                                                    "1,000 digits",
		`{"type":"strng"}`:                                                           "/type",
	} {
		_, err := schema.Compile(parse(t, text))
		assert.ErrorContains(t, err, want)
	}
}

func TestARecursiveSchemaIsCheckedOnlyWhileThatIsCheap(t *testing.T) {
	nested := func(depth int) any {
		return parse(t, `{"v":`+strings.Repeat("[", depth)+strings.Repeat("]", depth)+`}`)["v"]
	}
	tree, err := schema.Compile(parse(t, `{"anyOf":[{"type":"array","items":{"$ref":"#"}},{"type":"object","additionalProperties":{"$ref":"#"}}]}`))
	require.NoError(t, err)
	assert.Empty(t, tree.Check(nested(60)))
	doubling, err := schema.Compile(parse(t, `{"allOf":[{"items":{"$ref":"#"}},{"items":{"$ref":"#"}}]}`))
	require.NoError(t, err)
	assert.Empty(t, doubling.Check(nested(5)))
	assert.Contains(t, doubling.Check(nested(60))[0], "2,000,000 steps")
}

func TestCheckAndShape(t *testing.T) {
	s, err := schema.Compile(parse(t, `{"required":["id"],"properties":{"id":{"type":"string"},"n":{"type":"integer"},"on":{"type":"boolean"},"w":{"default":"24h"}}}`))
	require.NoError(t, err)
	assert.Equal(t, []string{"at /n: got string, want integer", "missing property 'id'"}, s.Check(parse(t, `{"n":"x"}`)))
	assert.NotEmpty(t, s.Check(parse(t, `{"id":"a","n":1e999999999}`)))

	secretive, err := schema.Compile(parse(t, `{"properties":{"password":{"pattern":"^x"},"pin":{"maximum":99}}}`))
	require.NoError(t, err)
	assert.Equal(t, []string{`at /password: does not match the pattern "^x"`, "at /pin: must be at most 99"}, secretive.Check(parse(t, `{"password":"hunter2","pin":1234}`)))

	args := parse(t, `{"id":"7","n":"5","on":"true"}`)
	shaped, changed := s.Shape(args)
	assert.Equal(t, `{"id":"7","n":5,"on":true,"w":"24h"}`, string(jsonv.Append(nil, shaped)))
	assert.Equal(t, []string{"n", "on", "w"}, changed)
	assert.Equal(t, "5", args["n"], "the input is not changed")
	assert.Empty(t, s.Check(shaped))
}
