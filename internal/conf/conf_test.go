package conf_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/jsonv/jsontest"
)

func value(name, text string) (string, error) {
	var r conf.Report
	n, _ := conf.Parse(name, []byte(text), &r)
	return string(jsonv.Append(nil, n.Value())), r.Err()
}

func TestYAMLReadsAsTheJSONThatWasMeant(t *testing.T) {
	for text, want := range map[string]string{
		"a: 010\nb: 0x1F\nc: 1_000\nd: 1.50\ne: 1e3\nf: '7'\ng: 18446744073709551616": `{"a":"010","b":"0x1F","c":"1_000","d":1.50,"e":1e3,"f":"7","g":18446744073709551616}`,
		"a: no\nb: true\nc: ~\nd:\ne: .inf\n1: x":                                     `{"1":"x","a":"no","b":true,"c":null,"d":null,"e":".inf"}`,
		"base: &b {x: 1, y: 2}\nmore: {<<: *b, y: 3}":                                 `{"base":{"x":1,"y":2},"more":{"x":1,"y":3}}`,
		"%YAML 1.2\n---\n# note\n\na: |\n  two\n  lines\n...\n":                       `{"a":"two\nlines\n"}`,
		"\uFEFFa: [backup.*, text.*]\r\n\r\nb: wasm:p.wasm#x # note\r\n":              `{"a":["backup.*","text.*"],"b":"wasm:p.wasm#x"}`,
		"- {ref: builtin:l0.normalize, h: 127.0.0.1:80}":                              `[{"h":"127.0.0.1:80","ref":"builtin:l0.normalize"}]`,
		"# only a comment\n": "null",
	} {
		got, err := value("f.yaml", text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got)
	}
}

func TestUnreadableFilesAreRefusedWithTheirLine(t *testing.T) {
	bomb := "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		bomb += fmt.Sprintf("a%d: &a%d [%s]\n", i, i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 10))
	}
	for _, c := range [][3]string{
		{"f.yaml", "a: 1\na: 2", "f.yaml:2:"},
		{"f.yaml", "a: 1\nb: [1, 2\n", "f.yaml:2: invalid YAML"},
		{"f.yaml", "a: 1\n---\nb: 2", "f.yaml:3: a second YAML document"},
		{"f.yaml", "a: 1\nb: *c", "f.yaml:2: *c names no anchor"},
		{"f.yaml", "a: !control.halt_pipeline x", "quote a value that starts with !"},
		{"f.yaml", "a: 1\nb: caf\xe9", "f.yaml:2: byte 0xE9"},
		{"f.yaml", "a: 1\nb:\u00a02\nc: 3", "line 2 has a no-break space"},
		{"f.yaml", "[" + strings.Repeat("1,", 200_000) + "]", "100000 lines and entries"},
		{"f.yaml", "a:\n" + strings.Repeat("  k:\n    x: 1\n", 5001), "f.yaml:10002: a mapping has more than 5000 keys"},
		{"f.yaml", bomb, "once aliases are expanded"},
		{"f.yaml", strings.Repeat("[", 50_000), "nested deeper"},
		{"f.yaml", strings.Repeat("- ", 50_000) + "x", "nested deeper"},
		{"f.json", "{\n\t\"a\": 1,\n}", "f.json:3: invalid JSON at column 1"},
		{"f.json", "{\"a\": 1,\n\"a\": 2}", `f.json:2: invalid JSON at column 1: key "a" is given twice`},
	} {
		_, err := value(c[0], c[1])
		assert.ErrorContains(t, err, c[2])
	}
}

func TestDecodeReportsEveryFault(t *testing.T) {
	type item struct {
		conf.Place
		ID    string `conf:"id,required"`
		Count int    `conf:"count,min=1,max=5"`
	}
	var file struct {
		Version string   `conf:"version"`
		Enabled bool     `conf:"enabled"`
		Items   []*item  `conf:"items"`
		Roles   []string `conf:"roles"`
	}
	var r conf.Report
	n, _ := conf.Parse("f.yaml", []byte("version: 0.10\nenabled: yes\nitems:\n  - {id: a, count: 6}\n  - cuont: 1\n  -\nroles: admin\nx-note: 1\n"), &r)
	conf.Decode(n, &file, &r)
	assert.EqualError(t, r.Err(), `f.yaml:2: enabled must be true or false, not "yes"
f.yaml:4: count must be a whole number from 1 to 5, not 6
f.yaml:5: id is required
f.yaml:5: unknown key "cuont"; did you mean "count"?
f.yaml:6: id is required
f.yaml:7: roles must be a list, such as [a, b], not "admin"`)
	assert.Equal(t, "0.10", file.Version)
	assert.Equal(t, "f.yaml:4", file.Items[0].At("count").String())
}

func TestSuggest(t *testing.T) {
	known := []string{"L9.assemble.respond", "L10.audit.writeback", "timeout_ms"}
	assert.Equal(t, `; did you mean "L9.assemble.respond"?`, conf.Suggest("L9.respond", known))
	assert.Equal(t, `; did you mean "timeout_ms"?`, conf.Suggest("timeout", known))
	assert.Equal(t, "; expected one of: L10.audit.writeback, L9.assemble.respond, timeout_ms", conf.Suggest("zebra", known))
}

func TestAnyJSONValueReadsBack(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for range 1000 {
		text := string(jsonv.Append(nil, jsontest.Value(random, 4)))
		got, err := value("f.json", text)
		require.NoError(t, err)
		require.Equal(t, text, got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("a: &x {b: [1, 'two']}\nc: {<<: *x}\n", false)
	f.Add(`{"a": [1, {"b": null}]}`, true)
	f.Fuzz(func(t *testing.T, text string, asJSON bool) {
		var r conf.Report
		n, _ := conf.Parse(map[bool]string{true: "f.json", false: "f.yaml"}[asJSON], []byte(text), &r)
		require.Equal(t, n == nil, r.Err() != nil)
		require.NoError(t, jsonv.Check(n.Value(), 1<<20))
	})
}
