package extism_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/failure"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// patience is a time-out that a busy machine does not reach.
const patience = time.Minute

const secret = "s3cr3t-value-0123"

func onEngines(t *testing.T, test func(*testing.T, string)) {
	for _, engine := range sandbox.Engines() {
		t.Run(engine, func(t *testing.T) { test(t, engine) })
	}
}

// workspace writes a lamina.yaml whose entries start on line 4.
func workspace(engine, tools string) string {
	return "engine: " + engine + "\nprincipals: {local: {tools: [t.*], budget_cents: 10}, other: {tools: [t.*]}, thrifty: {tools: [t.*], max_egress_bytes: 10, max_fuel: 100000}}\ntools:" + tools + "\n"
}

// result returns what the run's one tool gave, as JSON.
func result(t *testing.T, r *ht.Run) string {
	t.Helper()
	whole := r.Result()
	if output, wrapped := r.Envelope.Payload["output"]; wrapped {
		return string(jsonv.Append(nil, output))
	}
	return whole
}

func logs(r *ht.Run) map[string]string {
	streams := map[string]string{}
	for _, l := range ht.Events[trace.Log](r, trace.IntentLog) {
		streams[l.Stream] = l.Text
	}
	return streams
}

func warnings(t *testing.T, w *ht.Workspace) string {
	gen, release, err := w.Host.Acquire()
	require.NoError(t, err)
	defer release()
	return fmt.Sprint(gen.Warnings)
}

func text(input string) string { return string(jsonv.Append(nil, map[string]any{"input": input})) }

var plain = string(wasmtest.Extism(
	"echo", "call $input call $output",
	"setting", "call $input call $config_get call $output",
	"leak", "call $input call $config_get local.tee 0 call $error_set call $input call $config_get call $log_warn",
	"complain", "call $input call $error_set i32.const 1 return",
	"seven", "i32.const 7 return",
	"chatter", "'quiet' call $log_debug 'one' call $log_info 'two' call $log_info 'bad' call $log_error",
	"recall", "'k' call $var_get call $output 'k' call $input call $var_set",
	"hoard", "i64.const 0x200000 call $alloc drop",
	"spin", "loop br 0 end",
	"get", "call $input i64.const 0 call $http_request call $output",
	"post", "call $input 'sent' call $http_request call $output",
	"status", "call $input i64.const 0 call $http_request drop call $http_status_code return",
).Bytes())

func TestAnExportIsATool(t *testing.T) {
	t.Setenv("LAMINA_TEST_KEY", secret)
	onEngines(t, func(t *testing.T, engine string) {
		w := ht.Open(t, ht.Files{"p.wasm": plain, "lamina.yaml": workspace(engine, `
  t.echo: {ref: 'extism:p.wasm#echo', cost_cents: 3}
  t.setting: {ref: 'extism:p.wasm#setting', config: {text: hi, number: 1.50, list: [a, true], none: null}}
  t.apart: {ref: 'extism:p.wasm#setting', config: {text: apart}}
  t.secret: {ref: 'extism:p.wasm#setting', grants: {secrets: [LAMINA_TEST_KEY]}}
  t.leak: {ref: 'extism:p.wasm#leak', grants: {secrets: [LAMINA_TEST_KEY]}}
  t.complain: {ref: 'extism:p.wasm#complain', limits: {breaker_faults: 1}}
  t.seven: {ref: 'extism:p.wasm#seven'}
  t.chatter: {ref: 'extism:p.wasm#chatter'}
  t.hoard: {ref: 'extism:p.wasm#hoard'}
  t.forget: {ref: 'extism:p.wasm#recall', limits: {var_bytes: 100}}
  t.recall: {ref: 'extism:p.wasm#recall', instance: per_principal}`)})

		for _, c := range []struct{ tool, args, want string }{
			{"t.echo", `{"b":1,"a":[true]}`, `{"a":[true],"b":1}`},
			{"t.echo", text("plain text"), `"plain text"`},
			{"t.setting", text("text"), `"hi"`},
			{"t.apart", text("text"), `"apart"`},
			{"t.setting", text("number"), `1.50`},
			{"t.setting", text("list"), `["a",true]`},
			{"t.setting", text("none"), `""`},
			{"t.setting", text("LAMINA_TEST_KEY"), `""`},
			{"t.forget", text("first"), `""`},
			{"t.forget", text("second"), `""`},
			{"t.recall", text("first"), `""`},
			{"t.recall", text("second"), `"first"`},
		} {
			require.Equal(t, c.want, result(t, w.Run(c.tool, c.args)), "%s %s", c.tool, c.args)
		}
		require.Equal(t, `""`, result(t, w.Do(ht.Request{Task: ht.Task("t.recall", text("x")), As: "other"})))
		require.Equal(t, "vars", w.Run("t.forget", text(strings.Repeat("x", 100))).Fails(failure.Tool, "limits.var_bytes (100)").Limit)

		spend := w.Run("t.echo", "{}").Summary().Spend
		require.EqualValues(t, 3, spend.Cents)
		require.Positive(t, spend.Fuel)
		w.Do(ht.Request{Task: ht.Task("t.hoard", "{}"), As: "thrifty"}).Fails(failure.Budget, "max_fuel")

		for range 3 { // A plugin's own error does not open the breaker.
			w.Run("t.complain", text("no such city")).Fails(failure.Tool, "tool t.complain failed: no such city")
		}
		w.Run("t.seven", "{}").Fails(failure.Tool, "returned 7")
		require.Equal(t, map[string]string{"info": "one\ntwo", "error": "bad"}, logs(w.Run("t.chatter", "{}")))

		read, leak := w.Run("t.secret", text("LAMINA_TEST_KEY")), w.Run("t.leak", text("LAMINA_TEST_KEY"))
		require.Contains(t, result(t, read), "REDACTED")
		require.Equal(t, "read the secret LAMINA_TEST_KEY", logs(read)["host"])
		leak.Fails(failure.Tool, "REDACTED")
		require.NotContains(t, read.Text()+leak.Text(), secret)
	})
}

func TestHTTPGoesOnlyWhereItIsGranted(t *testing.T) {
	t.Setenv("LAMINA_TEST_KEY", secret)
	var unlistedHits atomic.Int64
	unlisted := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { unlistedHits.Add(1) }))
	t.Cleanup(unlisted.Close)
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/away":
			http.Redirect(w, r, unlisted.URL, http.StatusFound)
		case "/near":
			http.Redirect(w, r, "/", http.StatusFound)
		case "/missing":
			http.NotFound(w, r)
		default:
			body, _ := io.ReadAll(r.Body)
			fmt.Fprintf(w, "%s %s %t", r.Method, body, r.Header.Get("Authorization") == "Bearer "+secret)
		}
	}))
	t.Cleanup(api.Close)
	to := func(path string) string { return fmt.Sprintf(`{"url":"%s%s"}`, api.URL, path) }

	onEngines(t, func(t *testing.T, engine string) {
		w := ht.Open(t, ht.Files{
			"p.wasm":     plain,
			"wish.json":  `{"wasm": [{"path": "p.wasm"}], "allowed_hosts": ["127.0.0.1"]}`,
			"small.json": `{"wasm": [{"path": "p.wasm"}], "allowed_hosts": ["127.0.0.*"], "memory": {"max_http_response_bytes": 3}}`,
			"lamina.yaml": workspace(engine, fmt.Sprintf(`
  t.get: {ref: 'extism:p.wasm#get', grants: &api {hosts: [{host: '%s', secret: LAMINA_TEST_KEY}]}, limits: {breaker_faults: 1}}
  t.post: {ref: 'extism:p.wasm#post', grants: *api}
  t.status: {ref: 'extism:p.wasm#status', grants: *api}
  t.small: {ref: 'extism:small.json#get', grants: *api}
  t.wish: {ref: 'extism:wish.json#get'}`, api.URL)),
		})
		require.Equal(t, `[lamina.yaml:8: tool t.wish asks for the host "127.0.0.1", which grants.hosts does not give it]`, warnings(t, w))
		w.Run("t.wish", to("/")).Fails(failure.Denied, "is not granted the host")

		away := w.Run("t.get", to("/away"))
		away.Fails(failure.Denied, "is not granted the host "+strings.TrimPrefix(unlisted.URL, "http://"))
		hops := ht.Events[trace.Fetch](away, trace.IntentFetch)
		require.Len(t, hops, 2)
		require.Equal(t, http.StatusFound, hops[0].Status)
		require.NotNil(t, hops[1].Error)
		require.Zero(t, unlistedHits.Load())

		require.Equal(t, `"GET  true"`, result(t, w.Run("t.get", to("/near"))), "a refusal does not open the breaker")
		require.Equal(t, `"POST sent true"`, result(t, w.Run("t.post", fmt.Sprintf(`{"url":%q,"method":"post"}`, api.URL))))
		w.Run("t.status", to("/missing")).Fails(failure.Tool, "returned 404")
		w.Run("t.small", to("/")).Fails(failure.Budget, "larger than 3 bytes")
		w.Run("t.get", text("not json")).Fails(failure.Tool, "is not JSON")
		w.Do(ht.Request{Task: ht.Task("t.get", to("/")), As: "thrifty"}).Fails(failure.Budget, "max_egress_bytes")
	})
}

func TestARefThatNamesNoExportIsGuided(t *testing.T) {
	files := ht.Files{
		"p.wasm": plain, "mcp.wasm": string(mcpPlugin(1).Bytes()), "m.json": `{"wasm": [{"path": "p.wasm"}]}`,
		"one.wasm":     string(wasmtest.Extism("only", "'done' call $output").With(wasmtest.Func{Name: "_start"}).Bytes()),
		"command.wasm": string(wasmtest.Module{Funcs: []wasmtest.Func{{Name: "_start"}}}.Bytes()),
	}
	for entry, says := range map[string]string{
		"ref: 'extism:p.wasm#ecko'":  `lamina.yaml:4: p.wasm has no export "ecko"; did you mean "echo"?`,
		"ref: 'extism:p.wasm'":       "several exports, so end the ref with one, as in #chatter; expected one of: chatter, complain, echo",
		"ref: 'extism:command.wasm'": "is a WASI command, not an Extism plugin: start its ref with wasi:",
		"ref: 'wasi:p.wasm'":         "start its ref with extism:",
		"ref: 'wasm:m.json'":         "this is an Extism manifest",
		"ref: 'extism:n.json'":       `there is no such file; did you mean "m.json"?`,
		"ref: 'extism:mcp.wasm#tima', " + listing(`{"name":"time"}`): `mcp.wasm has no tool "tima"; did you mean "time"?`,
	} {
		files["lamina.yaml"] = workspace("wazero", "\n  t.x: {"+entry+"}")
		_, err := ht.Load(t, files)
		require.ErrorContains(t, err, says)
	}
	files["lamina.yaml"] = workspace("wazero", "\n  t.x: {ref: 'extism:one.wasm'}")
	require.Equal(t, `"done"`, result(t, ht.Open(t, files).Run("t.x", "{}")))
}
