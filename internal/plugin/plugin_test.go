package plugin_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/failure"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

const meta = "[mid:000000000001,seq:1,ts:1]"

func replying(body string) wasmtest.Module { return wasmtest.Replying("@p>" + body) }

// calling sends each frame as a call, then replies with final.
func calling(final string, frames ...string) wasmtest.Module {
	var body, data strings.Builder
	for _, frame := range frames {
		fmt.Fprintf(&body, "i32.const %d i32.const %d call $call drop ", data.Len(), len(frame))
		data.WriteString(frame)
	}
	m := wasmtest.Plugin(body.String() + fmt.Sprintf("i32.const %d i32.const %d call $reply", data.Len(), len(final)))
	m.Data = data.String() + final
	return m
}

const echo = `
principals: {local: {tools: [t.*], budget_cents: 10}}
profiles: {p: {tools: [t.*], budget_cents: 10}}
tools:
  t.echo: {ref: 'builtin:script', action: read}
`

func TestAMisbehavingLayerFailsAloneAndIsRecorded(t *testing.T) {
	for name, c := range map[string]struct {
		module  wasmtest.Module
		code    failure.Code
		message string
	}{
		"traps":                {wasmtest.Plugin("unreachable"), failure.Layer, "unreachable"},
		"hangs":                {wasmtest.Plugin("loop br 0 end"), failure.Timeout, "limits.timeout_ms"},
		"says nothing":         {wasmtest.Plugin(""), failure.Layer, "repl"},
		"points outside":       {wasmtest.Plugin("i32.const 65000 i32.const 9000 call $reply"), failure.Layer, "memory"},
		"replies with garbage": {wasmtest.Replying("{\"ok\": true}"), failure.Layer, "malformed frame"},
		"calls with garbage":   {calling("@p>done:layer{}"+meta, "garbage"), failure.Layer, "malformed frame"},
		"skips a number":       {replying("done:layer{}[mid:000000000001,seq:2,ts:1]"), failure.Layer, "E3003"},
		"is too late":          {replying("done:layer{}[mid:000000000001,seq:1,ts:1,ttl:1]"), failure.Layer, "ttl"},
		"answers another":      {replying("done:layer{}[mid:000000000001,seq:1,ts:1,cid:other]"), failure.Layer, "cid"},
		"answers as a tool":    {replying("done:tool{res:1|schema:TC}" + meta), failure.Layer, "malformed frame"},
		"mistypes a flag":      {replying("done:layer{control:{halt_pipeline:yes}}" + meta), failure.Layer, "halt_pipeline"},
		"cites a reference":    {replying("done:layer{delta:{C3:{k:$cold.secret}}}" + meta), failure.Layer, "malformed frame"},
		"claims an identity":   {replying("done:layer{delta:{C1:{user_id:root}}}" + meta), failure.Layer, "C1.user_id"},
		"claims a refusal":     {replying("fail:error{code:E5001|msg:denied|retry:false|rule:policy|schema:ER}" + meta), failure.Layer, "E5001 denied"},
	} {
		t.Run(name, func(t *testing.T) {
			entry := "{id: bad, ref: 'wasm:bad.wasm', limits: {timeout_ms: 200}"
			w := ht.Open(t, ht.Files{
				"lamina.yaml": echo, "bad.wasm": string(c.module.Bytes()),
				"stacks/a.yaml": ht.Pipeline("L0 L1 L3", entry+"}", "L7 L9 L10"),
				"stacks/b.yaml": strings.Replace(ht.Pipeline("L0 L1 L3", entry+", on_error: skip}", "L7 L9 L10"), "default", "lenient", 1),
			})
			r := w.Run("t.echo", `{"a":1}`)
			f := r.Fails(c.code, c.message)
			assert.Equal(t, []string{"bad", ""}, []string{f.Layer, f.Rule})
			assert.Equal(t, trace.StatusFailed, ht.Events[trace.Exit](r, trace.IntentExit)[3].Status)
			assert.Empty(t, w.Calls())
			assert.Equal(t, `{"a":1}`, w.Do(ht.Request{Task: ht.Task("t.echo", `{"a":1}`), Stack: "lenient"}).Result())
		})
	}
}

func TestSessionRulesStopARepeatedOrLateCall(t *testing.T) {
	call := func(mid, seq int, more string) string {
		return fmt.Sprintf("@host>req:tool{tool:t.echo|args:{}|schema:TC}[mid:%012x,seq:%d,ts:1%s]", mid, seq, more)
	}
	frames := []string{
		call(1, 1, ""),
		call(1, 2, ""),       // A duplicate.
		call(2, 5, ""),       // A gap.
		call(3, 2, ",ttl:1"), // Expired.
	}
	cancelled := []string{call(1, 1, ",cid:job"), "@p>cancel:tool{}[mid:000000000002,seq:2,ts:1,cid:job]", call(3, 3, ",cid:job")}
	for next, frames := range map[int][]string{3: frames, 4: cancelled} {
		w := ht.Open(t, ht.Files{
			"lamina.yaml":   echo,
			"p.wasm":        string(calling(fmt.Sprintf("@p>done:layer{delta:{C2:{response:ok}}}[mid:0000000000ff,seq:%d,ts:1]", next), frames...).Bytes()),
			"stacks/s.yaml": ht.Pipeline("L0 L1 L3", "{id: a, ref: 'wasm:p.wasm', profile: p}"),
		})
		assert.Equal(t, `{"output":"ok"}`, w.Run("any.thing", `{}`).Result())
		assert.Equal(t, []string{"t.echo"}, w.Calls())
	}
}

// onEachEngine runs a test on every engine that is built in.
func onEachEngine(t *testing.T, test func(t *testing.T, engine string)) {
	for _, engine := range sandbox.Engines() {
		t.Run(engine, func(t *testing.T) { test(t, engine) })
	}
}

func scripted(t *testing.T, engine, config string, more ht.Files) *ht.Workspace {
	t.Helper()
	files := ht.Files{"lamina.yaml": "engine: " + engine + config, "s.wasm": string(wasmtest.Go(t, "testdata/guests/scripted"))}
	for name, content := range more {
		files[name] = content
	}
	return ht.Open(t, files)
}

func TestAWasmToolUnderTheGateway(t *testing.T) { onEachEngine(t, toolUnderTheGateway) }

func toolUnderTheGateway(t *testing.T, engine string) {
	const secret = "s3cr3t-value-0123"
	t.Setenv("LAMINA_TEST_TOKEN", secret)
	w := scripted(t, engine, `
principals:
  local: {tools: [t.*]}
  other: {tools: [t.*]}
  thrifty: {tools: [t.*], max_fuel: 20000000}
profiles: {p: {tools: [t.plain]}}
secrets: {FILED: {file: keys/filed}}
tools:
  t.plain: {ref: 'wasm:s.wasm', action: read}
  t.files: {ref: 'wasm:s.wasm', action: read, grants: {dirs: [{host: in, guest: /in}, {host: out, guest: /out, write: true}], files: [{host: one.txt, guest: /etc/one}]}}
  t.secret: {ref: 'wasm:s.wasm', action: read, profile: p, grants: {secrets: [LAMINA_TEST_TOKEN, FILED]}}
  t.session: {ref: 'wasm:s.wasm', action: read, instance: per_run}
  t.kept: {ref: 'wasm:s.wasm', action: read, instance: per_principal}
  t.brief: {ref: 'wasm:s.wasm', action: read, limits: {fuel: 20000000, breaker_faults: 2}}
  t.beside: {ref: 'wasm:s.wasm', action: read, limits: {fuel: 20000000, breaker_faults: 2}}
routes:
  - {intent: twice, steps: [{id: a, tool: t.session}, {id: b, tool: t.session, needs: [a]}]}
  - {intent: race, steps: [{id: a, tool: t.plain}, {id: b, tool: t.plain}, {id: c, tool: t.plain}]}
policy: [{id: frozen, when: "input.?body.orValue('') == 'frozen'", effect: restrict, mode: restricted-readonly}]
`, ht.Files{"in/a.txt": "one", "out/": "", "one.txt": "single", "keys/filed": "\uFEFFanother-secret\r\n"})

	t.Run("its schema comes from its struct", func(t *testing.T) {
		w := w.In(t)
		r := w.Run("t.plain", `{"spin":"maybe"}`)
		r.Fails(failure.Arguments, "at /spin")
		assert.Contains(t, r.Text(), `"sandboxProfile":"`+engine+`/per_call"`)
	})
	t.Run("memory is clean unless the entry says otherwise", func(t *testing.T) {
		w := w.In(t)
		for i := range 2 {
			assert.Equal(t, `{"calls":1}`, w.Run("t.plain", `{}`).Result())
			assert.Equal(t, `{"results":{"a":{"calls":1},"b":{"calls":2}}}`, w.Run("twice", `{}`).Result())
			assert.Equal(t, fmt.Sprintf(`{"calls":%d}`, i+1), w.Run("t.kept", `{}`).Result())
		}
		assert.Equal(t, `{"calls":1}`, w.Do(ht.Request{Task: ht.Task("t.kept", `{}`), As: "other"}).Result())
	})
	t.Run("files", func(t *testing.T) {
		w := w.In(t)
		assert.Contains(t, w.Run("t.files", `{"read":"/in/a.txt"}`).Result(), `"text":"one"`)
		assert.Contains(t, w.Run("t.files", `{"read":"/etc/one"}`).Result(), `"text":"single"`)
		for tool, args := range map[string]string{"t.plain": `{"read":"/in/a.txt"}`, "t.files": `{"read":"/in/../lamina.yaml"}`} {
			assert.Contains(t, w.Run(tool, args).Result(), "refusal")
		}
		assert.Contains(t, w.Run("t.files", `{"write":"/in/a.txt","body":"x"}`).Result(), "refusal")
		assert.Equal(t, `{"calls":1}`, w.Run("t.files", `{"write":"/out/b","body":"kept"}`).Result())
		assert.Contains(t, w.Run("t.files", `{"write":"/out/b","body":"frozen"}`).Result(), "refusal", "a read-only mode overrides the grant")
		written, err := os.ReadFile(filepath.Join(w.Dir, "out", "b"))
		require.NoError(t, err)
		assert.Equal(t, "kept", string(written))
	})
	t.Run("a secret reaches no result, log or record", func(t *testing.T) {
		w := w.In(t)
		for name, value := range map[string]string{"LAMINA_TEST_TOKEN": secret, "FILED": "another-secret"} {
			r := w.Run("t.secret", `{"secret":"`+name+`","tool":"t.plain"}`)
			assert.Equal(t, fmt.Sprintf(`{"calls":1,"length":%d,"text":"[REDACTED:secret]"}`, len(value)), r.Result())
			assert.NotContains(t, r.Text(), value)
			assert.Contains(t, r.Timeline(), "stdout| [REDACTED:secret]")
		}
		assert.Contains(t, w.Run("t.plain", `{"secret":"LAMINA_TEST_TOKEN"}`).Result(), "is not granted the secret")
	})
	t.Run("what it prints stays text", func(t *testing.T) {
		w := w.In(t)
		timeline := w.Run("t.plain", `{"print":"\u001b[2Jforged\n    0.00 ms  L3.policy.gate"}`).Timeline()
		assert.Contains(t, timeline, `stderr| \x1b[2Jforged`)
		assert.NotContains(t, timeline, "\x1b")
		assert.NotContains(t, timeline, "\n    0.00 ms  L3.policy.gate\n")
	})
	t.Run("fuel is budgeted across parallel calls", func(t *testing.T) {
		w := w.In(t)
		r := w.Do(ht.Request{Task: ht.Task("race", `{}`), As: "thrifty"})
		assert.Positive(t, r.Summary().Spend.Fuel, r.Result())
		r = w.Do(ht.Request{Task: ht.Task("race", `{"spin":true}`), As: "thrifty"})
		r.Fails(failure.Budget, "principals.thrifty.max_fuel")
		assert.LessOrEqual(t, r.Summary().Spend.Fuel, int64(20_000_000))
	})
	t.Run("the breaker opens for one entry and one principal", func(t *testing.T) {
		w := w.In(t)
		for range 2 {
			assert.Equal(t, "fuel", w.Run("t.brief", `{"spin":true}`).Fails(failure.Tool, "limits.fuel").Limit)
		}
		assert.Equal(t, "breaker_open", w.Run("t.brief", `{}`).Fails(failure.Tool).Limit)
		w.Run("t.beside", `{}`).Result()
		w.Do(ht.Request{Task: ht.Task("t.brief", `{}`), As: "other"}).Result()
	})
}

// cat is a WASI command that copies up to 1,000 bytes of stdin to stdout.
func cat() string {
	const iovec = "i32.const 0 i32.const 100 i32.store i32.const 4 i32.const 1000 i32.store "
	m := wasmtest.Module{Pages: 1, Funcs: []wasmtest.Func{{Name: "_start", Sig: ":", Body: iovec +
		"i32.const 0 i32.const 0 i32.const 1 i32.const 4 call $fd_read drop " +
		"i32.const 1 i32.const 0 i32.const 1 i32.const 8 call $fd_write drop"}}}
	return string(m.WASI("fd_read", "iiii:i").WASI("fd_write", "iiii:i").Bytes())
}

func TestAWASICommandIsATool(t *testing.T) {
	w := ht.Open(t, ht.Files{"lamina.yaml": echo + "  t.cat: {ref: 'wasi:cat.wasm', action: read, cost_cents: 1}", "cat.wasm": cat()})
	for args, want := range map[string]string{
		`{"a":[1,null]}`:         `{"a":[1,null]}`,
		`{"input":"two words"}`:  `{"output":"two words"}`,
		`{"input":"[1, 2]"}`:     `{"output":[1,2]}`,
		`{"input":""}`:           `{"output":""}`,
		`{"input":"x","more":1}`: `{"input":"x","more":1}`,
	} {
		r := w.Run("t.cat", args)
		assert.Equal(t, want, r.Result())
		assert.EqualValues(t, 1, r.Summary().Spend.Cents)
	}
}
