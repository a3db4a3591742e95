package conformance_test

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/failure"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/scaffold"
	"github.com/lamina-run/lamina/internal/scaffold/scaffoldtest"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

func TestSDKs(t *testing.T) {
	scaffoldtest.UseCheckoutCompilers(t)
	for _, lang := range []string{"go", "c", "assemblyscript"} {
		t.Run(lang, func(t *testing.T) {
			t.Parallel()
			wasm := build(t, lang)
			g := open(t, wasm)
			for name, check := range map[string]func(*testing.T, guest){
				"any JSON value survives": values, "numbers convert exactly": conversions, "JSON text is read and written": jsonText,
				"large frames": largeFrames, "requests and refusals": requests, "fetch carries any bytes": fetches,
				"errors": failures, "memory is clean between calls": cleanMemory, "layers": layerRuns,
			} {
				t.Run(name, func(t *testing.T) { check(t, g) })
			}
			frames(t, wasm)
		})
	}
}

func build(t *testing.T, lang string) []byte {
	if lang == "go" {
		return wasmtest.Go(t, "testdata/guests/abi/go")
	}
	wasm, err := scaffold.Compile(t.Context(), t.TempDir(), filepath.Join(wasmtest.Root(t), "testdata", "guests", "abi", lang))
	scaffoldtest.Require(t, err)
	return wasm
}

// guest is the conformance guest in a real workspace.
type guest struct {
	*ht.Workspace
	server string
}

func relayBody(size int, binary bool) []byte {
	body := []byte(strings.Repeat("é ", size))
	if binary {
		body = make([]byte, size)
		for i := range body {
			body[i] = byte(255 - i*7)
		}
	}
	return body
}

// relayServer hands out a body, and answers 201 when that body and its tag come back.
func relayServer(w http.ResponseWriter, r *http.Request) {
	var size int
	var binary bool
	_, _ = fmt.Sscanf(r.URL.Path, "/%d/%t", &size, &binary)
	want := relayBody(size, binary)
	if got, _ := io.ReadAll(r.Body); r.Method == http.MethodGet {
		w.Header().Set("X-Tag", "a b")
		_, _ = w.Write(want)
	} else if string(got) == string(want) && r.Header.Get("X-Tag") == "a b" {
		w.WriteHeader(http.StatusCreated)
	}
}

func open(t *testing.T, wasm []byte) guest {
	server := httptest.NewServer(http.HandlerFunc(relayServer))
	t.Cleanup(server.Close)
	yaml := `
limits: {plugin_timeout_ms: 60000}
principals:
  local: {tools: [g.*], budget_cents: 5}
profiles:
  asker: {tools: [g.echo, g.fail, g.costly], budget_cents: 5}
  helper: {tools: [g.echo]}
secrets:
  TOKEN: {file: token}
tools:
  g.costly: {ref: "wasm:g.wasm#echo", cost_cents: 6}
  g.kept: {ref: "wasm:g.wasm#count", instance: per_principal}
  g.config: {ref: "wasm:g.wasm#config", config: {a.b: [1, "two words"]}}
  g.ask: {ref: "wasm:g.wasm#ask", profile: asker, grants: {secrets: [TOKEN], hosts: ["` + server.URL + `"]}}
`
	for tool := range strings.FieldsSeq("echo convert parse count random fail crash cycle") {
		yaml += fmt.Sprintf("  g.%s: {ref: 'wasm:g.wasm#%[1]s', action: read}\n", tool)
	}
	files := ht.Files{"lamina.yaml": yaml, "g.wasm": string(wasm), "token": "twelve bytes"}
	for id, config := range map[string]string{
		"sets": `copy: C2.input.list.1, call: g.echo, set: [{path: C3.a.b, value: 1}, {path: C3.a, value: {c: [null]}}, {path: C3.a.d, value: 2},
			{path: C2.input.drop}, {path: C3.never.there}, {path: C2.input.swap, value: {new: 1}}]`,
		"refused": "call: g.count", "outside": "set: [{path: C4.x, value: 1}]", "path": "set: [{path: nowhere, value: 1}]",
	} {
		layer := "{id: guest, ref: 'wasm:g.wasm', profile: asker, config: {" + strings.Join(strings.Fields(config), " ") + "}}"
		files["stacks/"+id+".yaml"] = strings.Replace(ht.Pipeline("L0 L1 L3", layer, ht.Script("after", "show: true"), "L4 L7 L9"), "default", id, 1)
	}
	return guest{ht.Open(t, files), server.URL}
}

func (g guest) run(tool string, args any) *ht.Run {
	return g.Run("g."+tool, string(jsonv.Append(nil, args)))
}

func (g guest) result(t *testing.T, tool string, args any) object {
	t.Helper()
	o := g.Outcome(ht.Request{Task: ht.Task("g."+tool, string(jsonv.Append(nil, args)))})
	require.Nil(t, o.Failure, "%s %.200v", tool, args)
	delete(o.Envelope.Payload, "run_id")
	return o.Envelope.Payload
}

func values(t *testing.T, g guest) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 10 {
		var batch []any
		for range 200 {
			batch = append(batch, randomValue(r, 3))
		}
		require.Equal(t, object{"value": batch}, g.result(t, "echo", object{"value": batch}))
	}
	var deep any = "floor"
	for range 27 {
		deep = object{"": []any{deep}}
	}
	assert.Equal(t, object{"value": deep}, g.result(t, "echo", object{"value": deep}))
	assert.Equal(t, `{"a.b":[1,"two words"]}`, g.run("config", object{}).Result())
}

func conversions(t *testing.T, g guest) {
	// The guest gives 7 for a number that does not fit.
	for given, want := range map[json.Number][2]json.Number{
		"0": {"0", "0"}, "-0": {"0", "0"}, "-1": {"-1", "7"}, "0.1": {"7", "7"}, "1.0": {"1", "1"}, "1.25e2": {"125", "125"}, "1200e-2": {"12", "12"},
		"1e19": {"7", "10000000000000000000"}, "1e20": {"7", "7"}, "0e99": {"0", "0"}, "1e-9": {"7", "7"}, "9007199254740993": {"9007199254740993", "9007199254740993"},
		"9223372036854775807": {"9223372036854775807", "9223372036854775807"}, "9223372036854775808": {"7", "9223372036854775808"},
		"-9223372036854775808": {"-9223372036854775808", "7"}, "-9223372036854775809": {"7", "7"},
		"18446744073709551615": {"7", "18446744073709551615"}, "18446744073709551616": {"7", "7"},
	} {
		got := g.result(t, "convert", object{"value": given})
		assert.Equal(t, []any{want[0], want[1]}, []any{got["int"], got["uint"]}, given)
		exact, _ := given.Float64()
		float, _ := jsonv.AsFloat(got["float"])
		assert.InDelta(t, exact, float, max(exact, -exact)*1e-15, given)
	}
}

func jsonText(t *testing.T, g guest) {
	r := rand.New(rand.NewPCG(3, 4))
	var batch []any
	for range 300 {
		batch = append(batch, randomValue(r, 3))
	}
	text, err := json.MarshalIndent(batch, " ", "\t")
	require.NoError(t, err)
	for text, want := range map[string]any{string(text): batch, `"\ud83d\ude00\u00e9\u20AC\/\b\f\r"` + "\r\n": "😀é€/\b\f\r"} {
		got := g.result(t, "parse", object{"text": text})
		assert.Equal(t, want, got["value"])
		again, err := jsonv.Parse([]byte(got["text"].(string)), 64)
		require.NoError(t, err)
		assert.Equal(t, want, again)
	}
	for _, bad := range []string{"", "[1,]", `{"a":1,}`, `{a:1}`, `{"a" 1}`, "01", "1.", "1e", "-", "tru", "nullx", "1 2", `"a`, `"a\`, `"\x"`, `"\u12"`, "\"\n\"", "1\x00", "[", strings.Repeat("[", 20000)} {
		g.run("parse", object{"text": bad}).Fails(failure.Arguments, "not JSON")
	}
}

func largeFrames(t *testing.T, g guest) {
	wide := object{}
	for i := range 20_000 {
		wide[fmt.Sprintf("key.%d", i)] = json.Number("1")
	}
	// The text is 7.2 MB on the wire, near the limit of a frame.
	for _, value := range []any{strings.Repeat("é b", 900_000), wide} {
		assert.True(t, jsonv.Equal(value, g.result(t, "echo", object{"value": value})["value"]))
	}
}

func requests(t *testing.T, g guest) {
	for args, want := range map[string]string{
		`{"op":"tool","name":"g.echo","args":{"value":{"":"a b"}}}`:               `{"ok":{"value":{"":"a b"}}}`,
		`{"op":"delegate","profile":"helper","name":"g.echo","args":{"value":1}}`: `{"ok":{"value":1}}`,
		`{"op":"secret","name":"TOKEN"}`:                                          `{"ok":12}`,
		`{"op":"secret","name":"OTHER"}`:                                          `{"code":"E5001","refused":true,"rule":"grants.secrets"}`,
		`{"op":"tool","name":"g.count"}`:                                          `{"code":"E5001","refused":true,"rule":"link[1]:asker"}`,
		`{"op":"delegate","profile":"helper","name":"g.fail"}`:                    `{"code":"E5001","refused":true,"rule":"link[2]:helper"}`,
		`{"op":"tool","name":"absent"}`:                                           `{"code":"E4001","refused":false,"rule":"tools"}`,
		`{"op":"tool","name":"g.echo"}`:                                           `{"code":"E4003","refused":false,"rule":"input_schema"}`,
		`{"op":"tool","name":"g.fail"}`:                                           `{"code":"E4002","refused":false,"rule":""}`,
	} {
		assert.Equal(t, want, g.Run("g.ask", args).Result(), args)
	}
	spent := g.Run("g.ask", `{"op":"tool","name":"g.costly","args":{"value":1}}`)
	assert.Contains(t, spent.Result(), `"code":"E2003","refused":true`)
	logs := ht.Events[trace.Log](spent, trace.IntentLog)
	require.Len(t, logs, 1)
	assert.Equal(t, []string{"warn", "went on after E2003"}, []string{logs[0].Stream, logs[0].Text})
	g.Run("g.ask", `{"op":"tool","name":"g.count","pass":true}`).Fails(failure.Tool, "E5001", "outside the chain", "add g.count to")
	g.Run("g.ask", `{"op":"delegate","profile":"asker","name":"g.echo","pass":true}`).Fails(failure.Tool, "E5001", "cycle")
}

func fetches(t *testing.T, g guest) {
	for _, path := range []string{"/0/false", "/9/false", "/1/true", "/2/true", "/3/true", "/1000/true"} {
		assert.Equal(t, `{"ok":201}`, g.run("ask", object{"op": "relay", "url": g.server + path}).Result(), path)
	}
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a server that is not granted was reached") }))
	defer other.Close()
	assert.Equal(t, `{"code":"E5001","refused":true,"rule":"grants.hosts"}`, g.run("ask", object{"op": "relay", "url": other.URL}).Result())
}

func failures(t *testing.T, g guest) {
	assert.True(t, g.run("fail", object{}).Fails(failure.Tool, "E4002 the disk is 100% full").Retryable)
	assert.Empty(t, g.run("cycle", object{}).Fails(failure.Tool, "nest").Limit, "a value that holds itself is an error, not a trap")
	crash := g.run("crash", object{})
	crash.Fails(failure.Tool)
	assert.Regexp(t, `abi/go/main\.go:\d+|index\.ts:\d+|"text":"on purpose"`, crash.Text(), "the log says where, as far as the language can")
	assert.Contains(t, crash.Text(), "on purpose")
}

func cleanMemory(t *testing.T, g guest) {
	drawn := map[string]bool{}
	for i := 1; i <= 4; i++ {
		assert.Equal(t, `{"output":1}`, g.run("count", object{}).Result())
		assert.Equal(t, fmt.Sprintf(`{"output":%d}`, i), g.run("kept", object{}).Result(), "an instance that is kept starts a new session each time")
		drawn[g.run("random", object{}).Result()] = true
	}
	assert.Len(t, drawn, 4)
}

func layerRuns(t *testing.T, g guest) {
	run := func(stack string) *ht.Run {
		return g.Do(ht.Request{Stack: stack, Task: ht.Task("g.count", `{"list":[0,{"k":18446744073709551615}],"drop":1,"swap":{"old":1}}`)})
	}
	sets := run("sets")
	assert.Equal(t, []abi.Decision{{Code: "SEEN", Reason: "g.count in guest after "}}, sets.Decisions("guest"))
	assert.Contains(t, sets.Saw("after"), `"C3":{"a":{"c":[null],"d":2},"called":{"value":"guest"},"copy":{"k":18446744073709551615}}`)
	assert.Contains(t, sets.Saw("after"), `"input":{"list":[0,{"k":18446744073709551615}],"swap":{"new":1}}`)
	run("refused").Fails(failure.Layer, "E5001")
	run("outside").Fails(failure.Layer, "outside the layer's writes")
	run("path").Fails(failure.Layer, "E9999", `"nowhere"`)
}
