package extism_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/host"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// mcpPlugin lists what its setting "list" says. A call logs its request, runs more, and gives the setting "answer".
func mcpPlugin(version int, more ...string) wasmtest.Module {
	names := [][]string{1: {"describe", "call"}, 2: {"list_tools", "call_tool"}}[version]
	m := wasmtest.Extism(
		names[0], "'list' call $config_get call $output",
		names[1], "call $input call $log_info "+strings.Join(more, " ")+" 'answer' call $config_get call $output")
	for pair := range strings.FieldsSeq(`create_elicitation=I:I create_message=I:I get_keyring_secret=I:I get_access_token=I:I list_roots=:I
		notify_logging_message=I: notify_progress=I: notify_resource_updated=I: notify_url_elicitation_completed=I:
		notify_tool_list_changed=: notify_prompt_list_changed=: notify_resource_list_changed=:`) {
		name, sig, _ := strings.Cut(pair, "=")
		m = m.Importing("extism:host/user", name, sig)
	}
	return m
}

func listing(list string) string { return answering(list, `{"content":[{"type":"text","text":"ok"}]}`) }

func answering(list, answer string) string {
	return fmt.Sprintf("config: {list: '%s', answer: '%s'}", list, answer)
}

func tools(t *testing.T, w *ht.Workspace) map[string]string {
	gen, release, err := w.Host.Acquire()
	require.NoError(t, err)
	defer release()
	found := map[string]string{}
	for _, name := range gen.Gateway.Names() {
		found[name] = gen.Gateway.Tool(name).Description
	}
	return found
}

const twoTools = `{"tools":[{"name":"now","description":"The time","inputSchema":{"type":"object","required":["zone"]}},
 {"name":"typed","outputSchema":{"type":"object"},"annotations":{"destructiveHint":true}}]}`

func TestEachListedToolIsOffered(t *testing.T) {
	list := listing(strings.ReplaceAll(twoTools, "\n", ""))
	onEngines(t, func(t *testing.T, engine string) {
		w := ht.Open(t, ht.Files{"1.wasm": string(mcpPlugin(1).Bytes()), "2.wasm": string(mcpPlugin(2).Bytes()), "lamina.yaml": workspace(engine, `
  t.one: {ref: 'extism:1.wasm', `+list+`}
  t.two: {ref: 'extism:2.wasm', description: Clocks, action: read, `+list+`}
  t.bare: {ref: 'extism:1.wasm', `+listing(`{"name":"alone","inputSchema":{}}`)+`}
  t.picked: {ref: 'extism:2.wasm#now', cost_cents: 4, input_schema: {type: object}, `+list+`}`)})
		require.Equal(t, map[string]string{
			"t.one.now": "The time", "t.one.typed": "", "t.two.now": "The time", "t.two.typed": "Clocks", "t.bare.alone": "", "t.picked": "The time",
		}, tools(t, w))
		require.Equal(t, "[lamina.yaml:5: tool t.two.typed is listed as read, and its plugin calls it write]", warnings(t, w))

		one, two := w.Run("t.one.now", `{"zone":"UTC"}`), w.Run("t.two.now", `{"zone":"UTC"}`)
		require.Equal(t, `"ok"`, result(t, one))
		require.JSONEq(t, `{"params":{"name":"now","arguments":{"zone":"UTC"}}}`, logs(one)["info"])
		require.JSONEq(t, `{"context":{"id":"`+two.RunID+`","_meta":{}},"request":{"name":"now","arguments":{"zone":"UTC"}}}`, logs(two)["info"])
		w.Run("t.two.now", "{}").Fails(failure.Arguments, "zone")
		require.NotNil(t, w.Run("t.two.typed", "{}").Failure, "text does not fit its output schema")
		require.EqualValues(t, 4, w.Run("t.picked", "{}").Summary().Spend.Cents)
	})
}

func TestAnswersBecomeResults(t *testing.T) {
	const image = `{"data":"AA==","mimeType":"image/png","type":"image"}`
	cases := []struct{ answer, result, failure string }{
		{answer: `{"content":[{"type":"text","text":"hi"}],"isError":false}`, result: `"hi"`},
		{answer: `{"content":[{"type":"text","text":"{\"a\":1}"}],"isError":null}`, result: `{"a":1}`},
		{answer: `{"content":[{"type":"text","text":"hi"}],"structuredContent":{"b":2}}`, result: `{"b":2}`},
		{answer: `{"content":[` + image + `]}`, result: `{"content":[` + image + `]}`},
		{answer: `{"content":[]}`, result: `{"content":[]}`},
		{answer: `{"content":[{"type":"text","text":"no such zone"}],"structuredContent":{},"isError":true}`, failure: "failed: no such zone"},
		{answer: `{"structuredContent":{"why":"late"},"isError":true}`, failure: "late"},
		{answer: `[1]`, failure: "neither content nor structuredContent"},
		{answer: `{"content":`, failure: "not usable JSON"},
	}
	entries := ""
	for i, c := range cases {
		entries += fmt.Sprintf("\n  t.%d: {ref: 'extism:p.wasm', %s}", i, answering(`{"name":"x"}`, c.answer))
	}
	w := ht.Open(t, ht.Files{"p.wasm": string(mcpPlugin(2).Bytes()), "lamina.yaml": workspace("wazero", entries)})
	for i, c := range cases {
		if r := w.Run(fmt.Sprintf("t.%d.x", i), "{}"); c.failure != "" {
			r.Fails(failure.Tool, c.failure)
		} else {
			require.Equal(t, c.result, result(t, r))
		}
	}
}

func TestOddToolsAreRenamedOrLeftOutWithAWarning(t *testing.T) {
	w := ht.Open(t, ht.Files{"p.wasm": string(mcpPlugin(1).Bytes()), "lamina.yaml": workspace("wazero", `
  t.p: {ref: 'extism:p.wasm', `+listing(`{"tools":[{"name":"a b"},{"name":"a_b"},{"name":"c/d\u001b"},{"name":"a_b"},`+
		`{"name":"`+strings.Repeat("n", 200)+`"},{"name":"odd","inputSchema":{"type":"text"}}]}`)+`}`)})
	require.Equal(t, map[string]string{"t.p.a_b": "", "t.p.c_d_": ""}, tools(t, w))
	for _, says := range []string{
		`"a b" is left out, because another has its name`, `"a_b" is left out, because another has its name`,
		`"c/d\x1b" is offered as t.p.c_d_`, "its name is too long", `"odd" is left out, because its input_schema is not usable`,
	} {
		require.Contains(t, warnings(t, w), says)
	}
	require.Contains(t, logs(w.Run("t.p.a_b", "{}"))["info"], `"name":"a_b"`)
	require.Contains(t, logs(w.Run("t.p.c_d_", "{}"))["info"], `"name":"c/d\u001b"`)
}

func TestAListThatCannotBeUsedIsAFault(t *testing.T) {
	for entry, says := range map[string]string{
		listing(`oops`):                             "its describe did not list its tools: the answer is not JSON",
		listing(`[]`):                               "neither a tool nor an object with a list",
		listing(`{"tools":[]}`):                     "lists 0 tools",
		listing(`{"tools":[{"name":"a"},7]}`):       "tool 2: it has no name",
		listing(`{"name":"a","inputSchema":"any"}`): "its inputSchema is",
		listing(`{"tools":[` + strings.Repeat(`{},`, 1000) + `{}]}`):                            "the most is 1000",
		listing(`{"name":"a"}`) + ", input_schema: {type: object}":                              "input_schema is for one tool",
		listing(`{"name":"a"}`) + "}\n  t.p.a: {ref: 'builtin:script'":                          `also offers the tool "t.p.a"`,
		listing(`{"name":"a"}`) + "}\n  aee: {ref: 'extism:p.wasm', " + listing(`{"name":"a"}`): "none can be offered as aee.NAME",
	} {
		_, err := ht.Load(t, ht.Files{"p.wasm": string(mcpPlugin(1).Bytes()), "lamina.yaml": workspace("wazero", "\n  t.p: {ref: 'extism:p.wasm', "+entry+"}")})
		require.ErrorContains(t, err, says)
	}
}

func TestMCPImportsAnswerOnlyFromGrants(t *testing.T) {
	t.Setenv("LAMINA_TEST_KEY", secret)
	const keyring = `'{"service":"app","user":"me"}' call $get_keyring_secret call $log_warn`
	cases := []struct {
		name, body, grants string
		logs               map[string]string
		denied             bool
	}{
		{name: "notifications", body: `'{"progress":1}' call $notify_progress call $notify_tool_list_changed`,
			logs: map[string]string{"mcp": "notify_progress {\"progress\":1}\nnotify_tool_list_changed"}},
		{name: "granted secret", body: keyring, grants: "secrets: [app/me]", logs: map[string]string{"host": "read the secret app/me", "warn": "[REDACTED:secret]"}},
		{name: "other secret", body: keyring, logs: map[string]string{"host": "refused the secret app/me", "warn": ""}},
		{name: "no roots", body: "call $list_roots call $log_warn", logs: map[string]string{"warn": `{"roots":[]}`}},
		{name: "roots", body: "call $list_roots call $log_warn", grants: "dirs: [{host: data, guest: /my data}]",
			logs: map[string]string{"warn": `{"roots":[{"uri":"file:///my%20data"}]}`}},
		{name: "create_elicitation", body: "'{}' call $create_elicitation drop", denied: true},
		{name: "create_message", body: "'{}' call $create_message drop", denied: true},
		{name: "get_access_token", body: "'{}' call $get_access_token drop", denied: true},
	}
	onEngines(t, func(t *testing.T, engine string) {
		files, entries := ht.Files{"data/": ""}, ""
		for i, c := range cases {
			files[c.name+".wasm"] = string(mcpPlugin(2, c.body).Bytes())
			entries += fmt.Sprintf("\n  t.%d: {ref: 'extism:%s.wasm', grants: {%s}, %s}", i, c.name, c.grants, listing(`{"name":"x"}`))
		}
		files["lamina.yaml"] = workspace(engine, entries) + "secrets: {app/me: {env: LAMINA_TEST_KEY}}"
		w := ht.Open(t, files)
		for i, c := range cases {
			r := w.Run(fmt.Sprintf("t.%d.x", i), "{}")
			if c.denied {
				r.Fails(failure.Denied, "is not granted "+c.name)
				continue
			}
			require.Equal(t, `"ok"`, result(t, r))
			streams := logs(r)
			delete(streams, "info")
			require.Equal(t, c.logs, streams, c.name)
		}
	})
}

func TestInspectShowsWhatAPluginOffers(t *testing.T) {
	dir := ht.Files{
		"p.wasm": plain, "mcp.wasm": string(mcpPlugin(2).Bytes()),
		"mcp.json": `{"wasm": [{"path": "mcp.wasm"}], "allowed_hosts": ["localhost"], "config": {"list": ` + twoTools + `}}`,
	}.Write(t, t.TempDir())
	found, err := host.Inspect(t.Context(), dir, "p.wasm")
	require.NoError(t, err)
	require.Subset(t, found.Callable, []string{"echo", "setting"})

	found, err = host.Inspect(t.Context(), dir, "mcp.wasm")
	require.NoError(t, err)
	require.Contains(t, found.Unlisted, "its list_tools did not list its tools")

	found, err = host.Inspect(t.Context(), dir, "mcp.json")
	require.NoError(t, err)
	require.EqualValues(t, 2, found.MCP)
	require.Empty(t, found.Callable)
	require.Equal(t, "The time", found.Description.Tools[0].Description)
	require.Equal(t, []string{"localhost"}, found.Description.Grants.Hosts)
}
