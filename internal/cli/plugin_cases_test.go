package cli_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/plugintest"
	"github.com/lamina-run/lamina/internal/scaffold"
	"github.com/lamina-run/lamina/internal/scaffold/scaffoldtest"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

func withCases(t *testing.T) shell {
	module := string(wasmtest.Replying(`@p>done:tool{res:"a%1B\[2J"}[mid:000000000001,seq:1,ts:0]`).Bytes())
	return newShell(t, ht.Files{
		"lamina.yaml":             "principals: {local: {}}\ntools: {greet: {ref: 'wasm:plugins/good.wasm', input_schema: {properties: {n: {type: integer}}}}}",
		"plugins/good.wasm":       module,
		"plugins/bare.wasm":       module,
		"plugins/good.cases.yaml": "cases:\n  - {name: answers, expect: {result: \"a\\e[2J\"}}\n  - {name: refuses, args: {n: x}, expect: {error: E4003}}",
		"wrong.yaml":              "ref: wasm:plugins/good.wasm\ncases: [{name: wrong, expect: {result: b}}]",
		"empty.yaml":              "cases: []",
		"typo.yaml":               "\ncasse: []",
	})
}

func TestPluginTestExitStatuses(t *testing.T) {
	s := withCases(t)
	for args, want := range map[string]struct {
		status int
		says   string
	}{
		"":                                     {0, "2 passed, 0 failed"},
		"greet":                                {0, "ok    good: refuses"},
		"plugins/good.wasm --case answ":        {0, "1 passed"},
		"bare --cases plugins/good.cases.yaml": {1, "1 passed, 1 failed"},
		"bare --cases wrong.yaml":              {1, "FAIL  bare: wrong"},
		"good wrong.yaml":                      {1, "FAIL  good: wrong (wrong.yaml:2)\n      result\n        - want \"b\"\n        + got  \"a\\u001b[2J\"\n"},
		"--cases wrong.yaml --json":            {1, `{"plugin":"good","case":"wrong","place":"wrong.yaml:2","passed":false,"details":["result",`},
		"good --case absent":                   {1, "there are no cases that match"},
		"bare":                                 {1, "there are no cases for bare; write plugins/bare.cases.yaml"},
		"good --cases empty.yaml":              {1, "there are no cases in empty.yaml"},
		"good --cases typo.yaml":               {2, `typo.yaml:2: unknown key "casse"; did you mean "cases"?`},
		"good --cases absent.yaml":             {2, "absent.yaml: cannot be read"},
		"godo":                                 {2, `did you mean "good"?`},
		"good bare --cases wrong.yaml":         {2, "--cases goes with one plugin"},
	} {
		o := s.run(want.status, strings.Fields("plugin test "+args)...)
		assert.Contains(t, o.stdout+o.stderr, want.says, args)
	}
	assert.NoDirExists(t, filepath.Join(s.dir, ".lamina"), "there is no ledger")
	assert.Contains(t, newShell(t, ht.Files{}).run(1, "plugin", "test").stderr, "there are no cases")
}

func TestPluginBench(t *testing.T) {
	s := withCases(t)
	for args, name := range map[string]string{"good": "answers", `good --tool greet --args {"n":1}`: "greet", "wasm:plugins/bare.wasm --args {}": "the call"} {
		var m plugintest.Measurement
		require.NoError(t, json.Unmarshal([]byte(s.run(0, strings.Fields("plugin bench --json --calls 50 --duration 1m "+args)...).stdout), &m))
		assert.Equal(t, []any{name, 50}, []any{m.Case, m.Calls})
		assert.True(t, m.Latency.Min <= m.Latency.P50 && m.Latency.P50 <= m.Latency.P99 && m.Latency.P99 <= m.Latency.Max, "%+v", m)
		assert.True(t, m.Fuel > 0 && m.MemoryBytes >= 1<<16 && m.CallsPerSecond > 0, "%+v", m)
	}
	assert.Regexp(t, `^CASE +CALLS +CALLS/S +P50 +P90 +P99 +MAX +FUEL +MEMORY\nanswers +1 `, s.run(0, "plugin", "bench", "good", "--duration", "1ns").stdout)
	assert.Contains(t, s.run(1, "plugin", "bench", "wrong.yaml").stderr, "wrong fails, so it was not timed")
	assert.Contains(t, s.run(1, "plugin", "bench", "good", "--args", `{"n":"x"}`).stderr, "E4003")
	assert.Contains(t, s.run(1, "plugin", "bench", "bare").stderr, "--args or --context")
	assert.Contains(t, s.run(2, "plugin", "bench", "good", "--args", "{").stderr, "--args is not JSON")
	assert.Contains(t, s.run(2, "plugin", "bench", "good", "--args", "[]").stderr, "lamina: args must be a mapping")
	assert.Contains(t, s.run(2, "plugin", "bench", "good", "--duration", "1h").stderr, "at most 10m")
}

func TestOtherLanguagesFromTemplateToRun(t *testing.T) {
	scaffoldtest.UseCheckoutCompilers(t)
	manual, err := os.ReadFile(filepath.Join(wasmtest.Root(t), "docs", "languages.md"))
	require.NoError(t, err)
	for lang, c := range map[string]struct{ fence, file, example string }{
		"c": {"c", "main.c", "spend-guard"}, "assemblyscript": {"ts", "index.ts", "health-check"},
	} {
		t.Run(lang, func(t *testing.T) {
			s := newShell(t, ht.Files{"lamina.yaml": "principals:\n  local: {tools: []}\n"})
			s.run(0, "plugin", "new", "shout", "--lang", lang)
			_, err := scaffold.Build(t.Context(), s.dir, nil, nil)
			scaffoldtest.Require(t, err)
			assert.Contains(t, s.run(0, "call", "shout", `{"text":"hi"}`).stdout, `"upper":"HI"`)
			assert.Contains(t, s.run(0, "plugin", "test", "--no-build").stderr, "3 passed")
			s.run(0, "plugin", "new", "note", "--layer", "--lang", lang)
			assert.Contains(t, s.run(0, "plugin", "test", "note").stderr, "built plugins/note.wasm\n2 passed")
			s.run(0, "plugin", "test", filepath.Join(wasmtest.Root(t), "examples", "plugins", c.example))
			assert.NoFileExists(t, filepath.Join(s.dir, "plugins", c.example+".wasm"))

			// The manual's plugin, against the manual's cases.
			block := func(fence string) string {
				return regexp.MustCompile("(?s)```" + fence + "\r?\n(.*?)```").FindStringSubmatch(string(manual))[1]
			}
			ht.Files{"plugins/note/" + c.file: block(c.fence), "plugins/note/cases.yaml": block("yaml")}.Write(t, s.dir)
			assert.Contains(t, s.run(0, "plugin", "test", "note").stderr, "built plugins/note.wasm\n3 passed")
		})
	}
}
