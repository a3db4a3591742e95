package workspace_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

const principals = "principals: {local: {tools: [t.read], scopes: [a.read]}}\n"

var module = string(wasmtest.Replying("@p>done:layer{}[mid:000000000001,seq:1,ts:1]").Bytes())

func load(t *testing.T, files ht.Files) (*ht.Workspace, error) {
	t.Helper()
	if files["lamina.yaml"] == "" {
		files["lamina.yaml"] = principals
	}
	files["plugins/ok.wasm"], files["data/"] = module, ""
	return ht.Load(t, files)
}

func TestFaultyStacksAreRefusedWithPlaceAndSuggestion(t *testing.T) {
	nodes := ht.Layers("L0 L1 L3 L7 L9") // Lines 5 to 9. Edges start on line 11.
	for name, c := range map[string][2]string{
		"cycle":            {ht.DAG(nodes, "L0.x L1.x", "L1.x L3.x", "L3.x L7.x", "L7.x L1.x"), `:14: the edges form a cycle, L1.x → L3.x → L7.x → L1.x; remove the edge from "L7.x" to "L1.x"`},
		"edge to itself":   {ht.DAG(nodes, "L0.x L0.x"), ":11: the edges form a cycle"},
		"unknown node":     {ht.DAG(nodes, "L0.x L1.y"), `:11: edge to unknown node "L1.y"; did you mean "L1.x"?`},
		"bad CEL":          {ht.DAG(nodes, "L0.x L1.x control.halt"), `:11: bad CEL "control.halt": column 8: undefined field 'halt'; did you mean "halt_pipeline"?`},
		"around policy":    {ht.DAG(nodes, "L0.x L1.x", "L1.x L3.x", "L3.x L7.x", "L1.x L7.x false"), ":14: L7.x can be reached without an L3. policy layer, by L0.x → L1.x → L7.x"},
		"no identity":      {ht.Pipeline("L0 L3 L7"), ":7: L7.x can be reached without an L1. identity layer"},
		"gates swapped":    {ht.Pipeline("L3 L1 L7"), "without an L3. policy layer"},
		"disabled gate":    {ht.Pipeline("L1", "{id: L3.x, ref: 'builtin:l3.policy', enabled: false}", "L7"), "without an L3."},
		"renamed executor": {ht.Pipeline("L1", "{id: quiet, ref: 'builtin:l7.delegate'}"), "quiet can be reached"},
		"false gate":       {ht.Pipeline("L1", "{id: L3.x, ref: 'builtin:l5.context'}", "L7"), ":6: L3.x counts as a gate"},
		"skippable gate":   {ht.Pipeline("L1", "{id: L3.x, ref: 'builtin:l3.policy', on_error: skip}"), ":6: L3.x cannot have on_error: skip"},
		"ungated inside":   {ht.Pipeline("L1", "{id: BR.x, ref: 'stack:inner'}"), "by L1.x → BR.x → L7.x"},
		"sub-stack cycle":  {ht.Pipeline("{id: BR.x, ref: 'stack:default'}"), ":5: sub-stacks form a cycle"},
		"unknown stack":    {ht.Pipeline("{id: BR.x, ref: 'stack:iner'}"), `:5: unknown stack "iner"; did you mean "inner"?`},
		"unknown ref":      {ht.Pipeline("{id: a, ref: 'builtin:l4.plann'}"), `:5: unknown ref "builtin:l4.plann"; did you mean "builtin:l4.plan"?`},
		"ref with no kind": {ht.Pipeline("{id: a, ref: plugins/ok.wasm}"), `did you mean "wasm:plugins/ok.wasm"?`},
		"unknown key":      {ht.Pipeline("{id: a, ref: 'builtin:l4.plan', enable: true}"), `:5: unknown key "enable"; did you mean "enabled"?`},
		"unknown config":   {ht.Pipeline("{id: a, ref: 'builtin:l5.context', config: {limt: 1}}"), `:5: unknown key "limt"; did you mean "limit"?`},
		"unknown profile":  {ht.Pipeline("L1 L3", ht.Script("a", "", "profile: p")), `:7: unknown profile "p"`},
		"bad writes":       {ht.Pipeline(ht.Script("a", "", "writes: [C9]")), `:5: writes: "C9" does not start with a partition`},
		"repeated id":      {ht.Pipeline("L0 L0"), `:6: the layer on line 5 already has the id "L0.x"`},
		"never_bypass":     {ht.Pipeline("L0") + "bypass_policy: {never_bypass: [L0.y]}", `:6: never_bypass names unknown layer "L0.y"`},
		"missing module":   {ht.Pipeline("{id: a, ref: 'wasm:plugins/okk.wasm'}"), `:5: plugins/okk.wasm: there is no such file; did you mean "plugins/ok.wasm"?`},
		"unbuilt module":   {ht.Pipeline("{id: a, ref: 'wasm:plugins/src.wasm'}"), "run `lamina plugin build`"},
		"not a module":     {ht.Pipeline("{id: a, ref: 'wasm:lamina.yaml'}"), ":5: lamina.yaml: "},
		"foreign module":   {ht.Pipeline("{id: a, ref: 'wasm:plugins/command.wasm'}"), "wasi:"},
		"wrong pin":        {ht.Pipeline("{id: a, ref: 'wasm:plugins/ok.wasm@sha256:" + strings.Repeat("0", 64) + "'}"), "not the one pinned"},
		"too many nodes":   {ht.Pipeline(strings.Repeat("L0 ", 1001)), ":1005: the stack has 1001 nodes, and the limit is 1000 (limits.stack_nodes)"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := load(t, ht.Files{
				"stacks/s.yaml": c[0], "plugins/src/": "", "stacks/inner.yaml": strings.Replace(ht.Pipeline("L7"), "default", "inner", 1),
				"plugins/command.wasm": string(wasmtest.Module{Pages: 1, Funcs: []wasmtest.Func{{Name: "_start", Sig: ":"}}}.Bytes()),
			})
			require.ErrorContains(t, err, c[1])
			assert.Contains(t, err.Error(), "stacks/s.yaml:")
		})
	}
}

func TestEveryFaultIsReportedAtOnce(t *testing.T) {
	_, err := load(t, ht.Files{
		"lamina.yaml": `principals:
  local: {budget_cents: -1, redact: [emial], tools: [t.read t.gone]}
tools:
  t.read: {ref: 'wasm:plugins/ok.wasm', action: reed, grants: {dirs: [{host: nowhere, guest: /d}], hosts: ['a b']}}
  t.gone: {ref: 'wasm:gone.wasm'}
routes:
  - {intent: a.b, stack: dfault, tool: t.raed}
  - {intent: a.c, tool: t.gone, done: 'result >'}
  - {intent: a*, steps: [{id: x, tool: t.read, needs: [y]}]}
policy:
  - {id: p, when: "tool.action == 'delete'", effect: allow}
sources: {s: {dir: absent}}
polcy: []`,
		"stacks/a.json": "{\n\"stack_id\": \"a\", \"version\": \"1\", \"mode\": \"pipeline\",\n\"layers\": [{\"id\": \"L7.x\", \"ref\": \"builtin:l7.delegate\"}]}",
		"stacks/b.yaml": "stack_id: a\nversion: 1\nmode: pipeline\nlayers: [{id: x, ref: 'builtin:l0.normalize'}]",
	})
	var faults conf.Faults
	require.ErrorAs(t, err, &faults)
	var places []string
	for _, f := range faults {
		places = append(places, strings.TrimPrefix(f.Pos.String(), "lamina.yaml:"))
	}
	assert.Equal(t, "2 2 2 4 4 4 5 7 7 8 9 9 11 11 12 13 stacks/a.json:3 stacks/b.yaml:1", strings.Join(places, " "), err.Error())
}

func TestAGrantCannotExposeWhatHoldsAuthority(t *testing.T) {
	for mount, want := range map[string]string{
		"{host: ., guest: /d}":                    ".lamina",
		"{host: .., guest: /d}":                   ".lamina",
		"{host: data/up, guest: /d}":              ".lamina",
		"{host: keys, guest: /d}":                 "secret TOKEN",
		"{host: plugins, guest: /d, write: true}": "the module plugins/ok.wasm",
		"{host: stacks, guest: /d, write: true}":  "the stacks",
	} {
		w, err := load(t, ht.Files{"stacks/": "", "keys/token": "a-long-secret"})
		require.NoError(t, err)
		require.NoError(t, os.Symlink("..", filepath.Join(w.Dir, "data", "up")))
		ht.Files{"lamina.yaml": principals + "secrets: {TOKEN: {file: keys/token}}\ntools: {t.read: {ref: 'wasm:plugins/ok.wasm', grants: {dirs: [" + mount + "]}}}"}.Write(t, w.Dir)
		err = w.Host.Reload(t.Context())
		assert.ErrorContains(t, err, "would let the plugin reach", mount)
		assert.ErrorContains(t, err, want)
	}
}

func TestWarnings(t *testing.T) {
	w, err := load(t, ht.Files{
		"lamina.yaml": principals + `profiles: {wide: {scopes: [a.*]}, star: {tools: ['*']}, fine: {scopes: [a.*, a.read]}}
routes: [{intent: a.*, answer: 1}, {intent: a.b, answer: 2}]
tools: {t.read: {ref: 'wasm:plugins/ok.wasm@` + jsonv.DigestBytes([]byte(module)) + `', grants: {secrets: [LAMINA_TEST_UNSET]}}}`,
		"stacks/s.yaml":         ht.DAG(ht.Layers("L0 L1 L9", ht.Script("BR.loose", "")), "L0.x L1.x", "L0.x L9.x"),
		"stacks/.s.yaml.swp":    "not a stack",
		"stacks/notes.txt":      "not a stack",
		"stacks/old/other.yaml": "not a stack",
	})
	require.NoError(t, err)
	gen, release, err := w.Host.Acquire()
	require.NoError(t, err)
	defer release()
	want := []string{`"*" in tools matches only itself`, `profile "wide" gets nothing from "a.*"`, "never used", "LAMINA_TEST_UNSET has no value", "L1.x has no way out", "BR.loose has no way in"}
	require.Len(t, gen.Warnings, len(want), fmt.Sprint(gen.Warnings))
	for i, warning := range gen.Warnings {
		assert.Contains(t, warning.Message, want[i])
	}
}

// FuzzDecode checks that no configuration and stack, however wrong, can crash the checks or load with an unguarded executor.
func FuzzDecode(f *testing.F) {
	f.Add(principals+"routes: [{intent: a.*, steps: [{tool: t, needs: [t]}]}]\npolicy: [{id: a, when: 'true', effect: deny}]", ht.Pipeline("L0 L1 L3 L7"))
	f.Add(principals+"tools: {t: {ref: 'wasm:a#b', grants: {hosts: [a]}}}", ht.DAG(ht.Layers("L1 L3 L7", "{id: BR.a, ref: 'stack:default'}"), "L1.x L3.x", "L3.x L7.x true"))
	f.Fuzz(func(t *testing.T, configText, stackText string) {
		var r conf.Report
		root, _ := conf.Parse("lamina.yaml", []byte(configText), &r)
		c := config.Decode(root, &r)
		root, _ = conf.Parse("s.yaml", []byte(stackText), &r)
		s := stack.Decode(root, c, &r)
		stack.Link(map[string]*stack.Stack{s.ID: s}, c.Limits.StackNodes, &r)
		if r.Err() == nil && s.Bypass.GateException == nil {
			require.False(t, s.Entry.Executes() && !s.Entry.Disabled())
		}
	})
}

func TestAWritableGrantCannotReachCodeThroughALink(t *testing.T) {
	for link, c := range map[string]struct{ target, ref, dirs, want string }{
		"stacks/s.yaml":     {"../data/s.yaml", "plugins/ok.wasm", "", "reach the stacks"},
		"data/current.wasm": {"../plugins/ok.wasm", "data/current.wasm", "", "reach the module"},
		"data/inner":        {"../plugins", "data/inner/ok.wasm", "", "reach the module"},
		"outer":             {"data/keep", "plugins/ok.wasm", ", {host: outer, guest: /ro}", "lies inside the writable data"},
	} {
		w, err := load(t, ht.Files{"stacks/": "", "data/s.yaml": ht.Pipeline("L0"), "data/keep/": ""})
		require.NoError(t, err)
		require.NoError(t, os.Symlink(c.target, filepath.Join(w.Dir, link)))
		ht.Files{"lamina.yaml": principals + "tools: {t.read: {ref: 'wasm:" + c.ref + "', grants: {dirs: [{host: data, guest: /d, write: true}" + c.dirs + "]}}}"}.Write(t, w.Dir)
		assert.ErrorContains(t, w.Host.Reload(t.Context()), c.want, link)
	}
}

func TestAModuleThatFailsToStartShowsWhatItPrinted(t *testing.T) {
	m := wasmtest.Plugin("").WASI("fd_write", "iiii:i").With(wasmtest.Func{
		Name: "_initialize", Sig: ":", Body: "i32.const 2 i32.const 0 i32.const 1 i32.const 100 call $fd_write drop unreachable",
	})
	m.Data = "\x08\x00\x00\x00\x0e\x00\x00\x00\x1b[2Jno config\n"
	_, err := load(t, ht.Files{"p.wasm": string(m.Bytes()), "stacks/s.yaml": ht.Pipeline("{id: a, ref: 'wasm:p.wasm'}")})
	assert.EqualError(t, err, `stacks/s.yaml:5: p.wasm: it trapped: unreachable, while initialising; it printed "\x1b[2Jno config"`)
}
