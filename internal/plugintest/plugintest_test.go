package plugintest_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/conf"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/plugintest"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

const principals = "principals: {local: {}}\n"

// replying is a small module that gives every request the same answer.
func replying(frame string) string {
	return string(wasmtest.Replying("@p>" + frame + "[mid:000000000001,seq:1,ts:0]").Bytes())
}

func run(t *testing.T, dir string, targets ...string) (results []plugintest.Result, err error) {
	t.Helper()
	suites, err := plugintest.Find(dir, targets, "")
	for _, s := range suites {
		opts := plugintest.Options{CacheDir: wasmtest.CacheDir(t), NoBuild: true}
		err = errors.Join(err, s.Test(t.Context(), opts, func(r plugintest.Result) { results = append(results, r) }))
	}
	return results, err
}

// verdict is a case, and a part of why it fails, or "" if it passes.
type verdict struct{ keys, fails string }

// judge runs the cases in one file, for the module plugins/p.wasm.
func judge(t *testing.T, files ht.Files, head string, cases []verdict) string {
	t.Helper()
	head += "\ncases:\n"
	for i, c := range cases {
		head += fmt.Sprintf("  - {name: c%d, %s}\n", i, c.keys)
	}
	files["plugins/p.cases.yaml"] = head
	dir := files.Write(t, t.TempDir())
	results, err := run(t, dir)
	require.NoError(t, err)
	require.Len(t, results, len(cases))
	for i, c := range cases {
		details := strings.Join(strings.Fields(strings.Join(results[i].Details, " ")), " ")
		assert.Equal(t, c.fails == "", results[i].Passed, "%s\n%s", c.keys, details)
		assert.Contains(t, details, c.fails, c.keys)
	}
	return dir
}

func TestEachExpectationOfAToolCanPassAndFail(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("x", 500)
	judge(t, ht.Files{"plugins/p.wasm": replying("done:tool{res:{a:[1,{b:2,c:~}],n:9007199254740993,s:" + long + "y}}")}, "", []verdict{
		{"expect: {result_has: {a: [1.0, {b: 0.2e1}]}}", ""},
		{"expect: {result: {a: [1, {b: 2, c: null}], n: 9007199254740993, s: " + long + "y}}", ""},
		{"expect: {result_has: {n: 9007199254740992}}", "result.n - want 9007199254740992 + got 9007199254740993"},
		{"expect: {result_has: {n: '9007199254740993'}}", `- want "9007199254740993"`},
		{"expect: {result_has: {a: [1]}}", "result.a (2 items, not 1)"},
		{"expect: {result_has: {z: null}}", "result.z - want null + got nothing"},
		{"expect: {result_has: {s: " + long + "z}}", `result.s (from byte 470) - want "` + long[:30] + `z"`},
		{"expect: {result: {a: [1, {b: 2}]}}", "result.a.1.c - want nothing + got null"},
		{"expect: {result: null}", "result - want null"},
		{"expect: {error: E4002}", "error - want E4002 + got none"},
		{"expect: {calls: [], requests: []}", ""},
		{"expect: {calls: [other]}", "calls - want 1 + got 0"},
		{"expect: {log: hello}", `log - want to contain "hello"`},
		{"args: {}", "asserts nothing"},
		{"expect: {}", "asserts nothing"},
		{"expect: {result_has: {}, log: '', calls: null}", "asserts nothing"},
	})
	judge(t, ht.Files{"plugins/p.wasm": replying(`fail:error{code:E5001|msg:"no_way"}`)}, "", []verdict{
		{"expect: {error: E5001}", ""},
		{"expect: {error: {code: E_TOOL_FAILED, message: no way}}", ""},
		{"expect: {error: E4003}", "- want E4003 + got E_TOOL_FAILED E4002: tool p failed: E5001 no way"},
		{"expect: {error: {message: other}}", `- want with "other"`},
		{"expect: {error: {limit: fuel}}", "- want (limit fuel)"},
		{"expect: {calls: []}", "error - want none"},
	})
}

func TestEachExpectationOfALayerCanPassAndFail(t *testing.T) {
	t.Parallel()
	module := replying("done:layer{decisions:[{code:A,reason:because}]|delta:{C3:{k:[1,2],old:~}}|control:{halt_pipeline:true}|refs:[r]}")
	judge(t, ht.Files{"plugins/p.wasm": module}, "", []verdict{
		{"context: {C3.old: 1}, expect: {delta: {C3.k: [1, 2], C3.old: null}, decisions: [{code: A, reason: cause}], control: {halt_pipeline: true}, refs: [r]}", ""},
		{"context: {C3: {kept: 1}}, expect: {delta: {C3: {k: [1, 2]}}, context: {C3.k.1: 2, C3.kept: 1, C3.old: null}}", ""},
		{"context: {C3.old: 1}, expect: {delta: {C3.k: [1, 2]}}", "context.C3.old - want 1 + got nothing"},
		{"expect: {delta: {}}", "context.C3.k - want nothing + got [1,2]"},
		{"expect: {context: {C3.k.0: 5}}", "context.C3.k.0 - want 5 + got 1"},
		{"expect: {decisions: [B]}", `decisions.0.code - want "B" + got "A"`},
		{"expect: {decisions: [{code: A, reason: why}]}", `- want "…why…" + got "because"`},
		{"expect: {decisions: []}", "decisions - want 0 + got 1"},
		{"expect: {control: {}}", "control.halt_pipeline - want nothing + got true"},
		{"expect: {refs: [s]}", "refs.0"},
		{"expect: {context: {}}", "asserts nothing"},
	})
	stack := ht.Pipeline("L1 L3", "{id: narrow, ref: 'wasm:plugins/p.wasm', writes: [C2]}", "{id: quiet, ref: 'wasm:plugins/p.wasm', controls: []}", "L7")
	judge(t, ht.Files{"plugins/p.wasm": module, "lamina.yaml": principals, "stacks/default.yaml": stack}, "", []verdict{
		{"layer: narrow, expect: {refs: [r]}", "outside the layer's writes"},
		{"layer: narrow, expect: {refs: [r]}", "it ran with the entry narrow at stacks/default.yaml:7"},
		{"layer: quiet, expect: {error: {message: sets halt_pipeline}}", ""},
	})
}

func TestMocksStandInForToolsHostsAndSecrets(t *testing.T) {
	t.Setenv("TOKEN", "a real secret")
	actual := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a case reached the granted host") }))
	defer actual.Close()
	files := ht.Files{
		"plugins/p.wasm": string(wasmtest.Go(t, "testdata/guests/abi/go")),
		"lamina.yaml": principals + `limits: {plugin_timeout_ms: 60000}
tools:
  asker: {ref: "wasm:plugins/p.wasm#ask", grants: {secrets: [TOKEN], hosts: [{host: "` + actual.URL + `", secret: KEY}]}}
  strict: {ref: "wasm:plugins/p.wasm#count", output_schema: {type: string}}
  unbuilt: {ref: "wasm:plugins/absent.wasm"}`,
	}
	dir := judge(t, files, `
tool: ask
secrets: {KEY: mock-key}
fetch: [{path: /a, headers: {X-Tag: t}, body: {k: [1]}}, {method: GET, path: /get-only}]
mocks:
  - {tool: t, args: {k: 1}, result: one}
  - {tool: t, as: helper, result: delegated}
  - {tool: spent, error: {code: E2003, rule: budget}}`, []verdict{
		{"args: {op: tool, name: t, args: {k: 1, more: 2}}, expect: {result: {ok: one}, calls: [{tool: t, args: {more: 2}}]}", ""},
		{"args: {op: tool, name: t, args: {k: 1}}, mocks: [{tool: t, result: own}], expect: {result: {ok: own}}", ""},
		{"args: {op: tool, name: t, args: {k: 1}}, expect: {calls: [{tool: t, args: {k: 2}}]}", "calls.0.args.k - want 2 + got 1"},
		{"args: {op: delegate, profile: helper, name: t}, expect: {result: {ok: delegated}, calls: [{tool: t, as: helper}]}", ""},
		{"args: {op: delegate, profile: helper, name: t}, expect: {calls: [t]}", `calls.0.as - want "" + got "helper"`},
		{"args: {op: tool, name: spent}, expect: {result: {code: E2003, refused: true, rule: budget}, log: went on}", ""},
		{"args: {op: tool, name: t, args: {k: 2}}, expect: {log: went on}", `no mock answers the call of t with {"k":2}`},
		{"args: {op: tool, name: unbuilt}, expect: {log: went on}", "no mock answers the call of unbuilt"},
		{"args: {op: delegate, profile: other, name: t}, expect: {log: went on}", `there is no profile "other"`},
		{"args: {op: relay, url: $SERVER/a}, expect: {requests: [/a, {method: post, path: /a, body: {k: [1]}, headers: {x-tag: t, Authorization: Bearer mock-key}}]}", ""},
		{"args: {op: relay, url: $SERVER/a}, expect: {requests: [/a, {path: /a, body: other}]}", `requests.1.body - want "other"`},
		{"args: {op: relay, url: $SERVER/get-only}, expect: {result: {ok: 501}}", `no mock answers the request POST "/get-only"`},
		{"args: {op: relay, url: '" + actual.URL + "'}, expect: {result: {ok: 200}}", "a case reaches only $SERVER"},
		{"args: {op: secret, name: TOKEN}, expect: {result_has: {code: E5001}}", ""},
		{"args: {op: secret, name: TOKEN}, secrets: {TOKEN: seven-7}, expect: {result: {ok: 7}}", ""},
		{"tool: strict, expect: {result: 1}", "does not fit the output_schema"},
	})
	assert.NoDirExists(t, filepath.Join(dir, ".lamina"))
}

func TestACommandRunsUnderItsLimitsOnCopiesOfWhatItMayWrite(t *testing.T) {
	t.Parallel()
	files := ht.Files{
		"plugins/p.wasm": string(wasmtest.Command(t, "testdata/guests/sandbox/command")), "out/note": "original",
		"lamina.yaml": principals + "tools: {cmd: {ref: 'wasi:plugins/p.wasm', grants: {dirs: [{host: out, guest: /out, write: true}]}}}",
	}
	dir := judge(t, files, "limits: {fuel: 100000000, timeout_ms: 60000}", []verdict{
		{`args: {input: "write /out/note changed\nread /out/note"}, expect: {result: "ok\nchanged"}`, ""},
		{"args: {input: read /out/note}, expect: {result: original}", ""},
		{"args: {input: spin}, expect: {error: {limit: fuel}}", ""},
	})
	note, err := os.ReadFile(filepath.Join(dir, "out", "note"))
	require.NoError(t, err)
	assert.Equal(t, "original", string(note))
}

func TestFaultsNameTheirPlace(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"cases:\n  - name: a\n    expcet: {}":                   `3: unknown key "expcet"; did you mean "expect"?`,
		"cases:\n  - name: a\n    expect:\n      reslut: 1":     `4: unknown key "reslut"; did you mean "result"?`,
		"cases:\n  - args: {}":                                  "2: name is required",
		"cases:\n  - name: a\n  - name: a":                      `3: another case is named "a"`,
		"cases: [{name: a, args: [1]}]":                         "1: args must be a mapping",
		"cases: [{name: a, args: {}, context: {}}]":             "1: args is for a tool and context is for a layer",
		"cases: [{name: a, context: {input: 1}}]":               `1: context: "input" does not start with a partition`,
		"cases: [{name: a, expect: {error: E4003, result: 1}}]": "1: a call that ends in an error has no result",
		"cases: [{name: a, expect: {error: {}}}]":               "1: say which error",
		"cases: [{name: a, expect: {error: E_TOOL_FAILD}}]":     `1: unknown error code "E_TOOL_FAILD"; did you mean "E_TOOL_FAILED"`,
		"mocks:\n  - {tool: t, result: 1, error: E5001}":        "2: a mock has a result or an error",
		"mocks:\n  - {tool: t, error: denied}":                  "2: a mock's error has an ACCP code",
		"fetch: [{path: health}]":                               "1: path starts with /",
		"secrets: {A: abc}":                                     "1: a secret has at least 6 bytes",
		"limits: {timeout: 5}":                                  `1: unknown key "timeout"; did you mean "timeout_ms"?`,
		"ref: wasm:absent.wasm":                                 "1: there is no module plugins/absent.wasm",
		"ref: builtin:x":                                        "1: cases run a module",
		"grants: {dirs: [{host: ../data, guest: /d}]}":          "1: a cases file grants only fixtures below its own folder",
		"grants: {dirs: [{host: absent, guest: /d}]}":           "1: absent does not exist",
		"grants: {dirs: [{host: keys, guest: /d}]}":             "1: granting keys would let the plugin reach the file of secret KEY",
		"cases: [": "1: invalid YAML",
		"cases:\n  - {name: a, expect: {result: 1}}":                                           "2: say which tool is meant: the workspace uses the module as a, b",
		"ref: wasm:p.wasm@sha256:" + strings.Repeat("0", 64) + "\ntool: a\ncases: [{name: a}]": "3: plugins/p.wasm: its digest is",
	} {
		dir := ht.Files{
			"plugins/p.cases.yaml": text, "plugins/p.wasm": replying("done:tool{res:1}"), "data/": "", "plugins/keys/key": "a real secret",
			"lamina.yaml": principals + "secrets: {KEY: {file: plugins/keys/key}}\ntools: {a: {ref: 'wasm:plugins/p.wasm'}, b: {ref: 'wasm:plugins/p.wasm'}}",
		}.Write(t, t.TempDir())
		_, err := run(t, dir, "p")
		assert.ErrorAs(t, err, new(conf.Faults), text)
		assert.ErrorContains(t, err, "plugins/p.cases.yaml:"+want)
	}
}

func TestAModuleOlderThanItsSourceIsNotTested(t *testing.T) {
	t.Parallel()
	dir := ht.Files{
		"plugins/p/main.c": "", "plugins/p/cases.json": `{"cases": [{"name": "a", "expect": {"result": 1}}]}`, "plugins/p.wasm": replying("done:tool{res:1}"),
	}.Write(t, t.TempDir())
	touch := func(name string, age time.Duration) {
		require.NoError(t, os.Chtimes(filepath.Join(dir, "plugins", name), time.Time{}, time.Now().Add(-age)))
	}
	touch("p.wasm", time.Hour)
	touch("p/main.c", 2*time.Hour)
	results, err := run(t, dir, "p")
	require.NoError(t, err)
	assert.Equal(t, []plugintest.Result{{Plugin: "p", Case: "a", Place: "plugins/p/cases.json:1", Passed: true}}, results)
	touch("p/main.c", 0)
	_, err = run(t, dir, "p")
	assert.ErrorContains(t, err, "plugins/p.wasm is older than plugins/p/main.c")
}

func TestTheExamplePluginsPassTheirCases(t *testing.T) {
	t.Parallel()
	root, files := wasmtest.Root(t), ht.Files{}
	for _, name := range []string{"backup-status", "enricher", "mask-pii"} {
		files["plugins/"+name+".wasm"], files["plugins/"+name+"/cases.yaml"] = string(wasmtest.Go(t, "plugins/"+name)), ""
	}
	files["lamina.yaml"], files["stacks/backup-review.yaml"] = "", ""
	for name, content := range files {
		if content == "" {
			data, err := os.ReadFile(filepath.Join(root, name))
			require.NoError(t, err)
			files[name] = string(data)
		}
	}
	dir := files.Write(t, t.TempDir())
	require.NoError(t, os.CopyFS(filepath.Join(dir, "data"), os.DirFS(filepath.Join(root, "data"))))
	results, err := run(t, dir)
	require.NoError(t, err)
	assert.Len(t, results, 11)
	for _, r := range results {
		assert.True(t, r.Passed, "%+v", r)
	}
}
