package sandbox

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

func export(name, input string) Call {
	return Call{Export: name, Request: []byte(input), Extism: silentHost{}}
}

// silentHost answers every request with nothing.
type silentHost struct{}

func (silentHost) Fetch(context.Context, []byte, []byte) (HTTPResponse, error) {
	return HTTPResponse{}, nil
}
func (silentHost) Ask(context.Context, string, []byte) ([]byte, error) { return nil, nil }

const (
	extismEcho = "call $input call $output"
	// newVar sets a var with a name that has not been used, counted in local 0.
	newVar = " local.get 0 i64.const 1 i64.add local.set 0 i64.const 8 call $alloc local.tee 1 local.get 0 call $store_u64 local.get 1 'v' call $var_set "
)

func forever(body string) string { return "loop " + body + " br 0 end" }

func TestMisbehavingExtismPluginsAreContained(t *testing.T) {
	brief, small := Limits{Timeout: 60 * time.Millisecond}, Limits{MemoryMB: 2}
	const handle = "outside Extism's memory"
	cases := []struct {
		name, body string
		limits     Limits
		kind       Kind
		says       string
	}{
		{"endless loop", spin, brief, KindTimeout, "limits.timeout_ms (60)"},
		{"endless kernel calls", forever("i64.const 8 call $alloc call $free"), brief, KindTimeout, "limits.timeout_ms (60)"},
		{"flood of large blocks", forever("i64.const 65536 call $alloc drop"), small, KindMemory, "limits.memory_mb (2)"},
		{"flood of small blocks", forever("i64.const 1 call $alloc drop"), small, KindMemory, "limits.memory_mb (2)"},
		{"block that wraps around", "i64.const -1 call $alloc drop", Limits{}, KindMemory, "limits.memory_mb (64)"},
		{"kernel and then memory", "i64.const 0x110000 call $alloc drop i32.const 16 memory.grow drop", small, KindMemory, "limits.memory_mb (2)"},
		{"memory and then kernel", "i32.const 16 memory.grow drop i64.const 0x110000 call $alloc drop", small, KindMemory, "limits.memory_mb (2)"},
		{"large block on fuel", "i64.const 0x100000 call $alloc drop", Limits{Fuel: 100_000}, KindFuel, "limits.fuel (100000)"},
		{"small block on fuel", "i64.const 8000 call $alloc drop", Limits{Fuel: 900}, KindFuel, "limits.fuel (900)"},
		{"lookups of a large key on fuel", "i64.const 0x10000 call $alloc local.set 0" + strings.Repeat(" local.get 0 call $config_get drop", 20),
			Limits{Fuel: 100_000}, KindFuel, "limits.fuel"},
		{"var flood", forever(newVar), Limits{}, KindVars, "limits.var_bytes (1048576)"},
		{"var flood past memory", forever(newVar), Limits{MemoryMB: 2, VarBytes: 1 << 30}, KindMemory, "limits.memory_mb (2)"},
		{"log flood", forever("i64.const 0 call $log_info"), Limits{LogBytes: 100}, KindLog, "limits.log_bytes (100)"},
		{"request flood", forever("i64.const 0 i64.const 0 call $http_request drop"), Limits{}, KindHostCalls, "limits.host_calls (1000)"},
		{"large output", "i64.const 101 call $alloc call $output", Limits{OutputBytes: 100}, KindOutput, "limits.output_bytes (100)"},
		{"large error", "i64.const 101 call $alloc call $error_set", Limits{OutputBytes: 100}, KindOutput, "limits.output_bytes (100)"},
		{"large request", "'{}' i64.const 99 call $alloc call $http_request drop", Limits{OutputBytes: 100}, KindOutput, "limits.output_bytes (100)"},
		{"load from nothing", "i64.const 0 call $load_u8 drop", Limits{}, KindBadPointer, handle},
		{"load past the end", "i64.const 4096 call $load_u64 drop", Limits{}, KindBadPointer, handle},
		{"store that wraps around", "i64.const -4 i64.const 0 call $store_u64", Limits{}, KindBadPointer, handle},
		{"store after a reset", "'x' call $reset i32.const 1 call $store_u8", Limits{}, KindBadPointer, handle},
		{"output past the end", "'x' i64.const -1 call $output_set", Limits{}, KindBadPointer, handle},
		{"input past the end", "'x' i64.const 4096 call $input_set", Limits{}, KindBadPointer, handle},
		{"error from inside a block", "'text' i64.const 1 i64.add call $error_set", Limits{}, KindBadPointer, handle},
		{"made-up key", "i64.const 7 call $config_get drop", Limits{}, KindBadPointer, handle},
		{"made-up value", "'k' i64.const 7 call $var_set", Limits{}, KindBadPointer, handle},
		{"made-up body", "'{}' i64.const -1 call $http_request drop", Limits{}, KindBadPointer, handle},
		{"exit", "i32.const 2 call $proc_exit", Limits{}, KindExit, "status 2"},
	}
	onEngines(t, func(t *testing.T, r rig) {
		h := r.host(Options{})
		served := keepCalling(t, r.loadOn(h, wasmtest.Plugin(echo).Bytes(), Spec{}))
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				r := r.in(t)
				guest := wasmtest.Extism("bad", c.body, "good", extismEcho).WASI("proc_exit", "i:")
				p, before := r.loadOn(h, guest.Bytes(), Spec{Limits: c.limits}), served.Load()
				require.ErrorContains(t, r.failure(p, export("bad", "go"), c.kind), c.says)
				require.Eventually(t, func() bool { return served.Load() > before }, 10*time.Second, time.Millisecond)
				require.Eventually(t, func() bool {
					result, _ := p.Invoke(t.Context(), export("good", "hi"))
					return string(result.Reply) == "hi"
				}, 10*time.Second, time.Millisecond, "the plugin itself must still serve good input")
			})
		}
	})
}

func TestAnExtismCallSeesNothingOfTheLast(t *testing.T) {
	guest := wasmtest.Extism(
		"leave", "'k' call $input call $var_set 'seed' i64.const 0 call $var_set 'output' call $output 'error' call $error_set",
		"peek", "i64.const 64 call $alloc call $output",
		"recall", "'k' call $var_get call $output",
		"seed", "'seed' call $var_get call $output",
		"nothing", "",
		"init", "'seed' 'name' call $config_get call $var_set",
	).With(wasmtest.Func{Name: exportInitialize, Body: "call $init drop"})
	onEngines(t, func(t *testing.T, r rig) {
		for mode, kept := range map[string][2]string{PerCall: {"", "from init"}, PerRun: {"private", ""}} {
			p := r.load(guest, Spec{Instance: mode, Extism: ExtismSpec{Config: map[string]string{"name": "from init"}}})
			after := func(name, key string) string {
				result, err := p.Invoke(t.Context(), Call{Export: "leave", Request: []byte("private"), Key: "a"})
				require.NoError(t, err)
				require.Equal(t, &Declined{0, "error"}, result.Declined)
				result, err = p.Invoke(t.Context(), Call{Export: name, Key: key})
				require.NoError(t, err)
				require.Nil(t, result.Declined)
				return string(result.Reply)
			}
			require.Equal(t, strings.Repeat("\x00", 64), after("peek", "a"))
			require.Empty(t, after("nothing", "a"))
			require.Equal(t, kept, [2]string{after("recall", "a"), after("seed", "a")}, mode)
			require.Equal(t, [2]string{"", "from init"}, [2]string{after("recall", "b"), after("seed", "b")}, mode)
		}
	})
}

func TestAPluginThatExitedIsNotEnteredAgain(t *testing.T) {
	guest := wasmtest.Extism("once", "'k' call $var_get call $output 'k' 'used' call $var_set i32.const 0 call $proc_exit").WASI("proc_exit", "i:")
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{Instance: PerPrincipal})
		for range 2 {
			require.Empty(t, r.call(p, Call{Export: "once", Key: "a"}))
		}
		r.fails(p, export(exportInitialize, ""), KindHost)
	})
}

func TestConstructorsRunOnceHoweverAPluginIsEntered(t *testing.T) {
	const report = "i64.const 1 call $alloc local.tee 0 i32.const 0 i32.load8_u i32.const 48 i32.add call $store_u8 local.get 0 call $output"
	constructors := wasmtest.Func{Name: exportConstructors, Body: "i32.const 0 i32.const 0 i32.load i32.const 1 i32.add i32.store"}
	const start = "call $" + exportConstructors + " " + report
	onEngines(t, func(t *testing.T, r rig) {
		both, only := wasmtest.Extism(exportCommand, start, "run", report).With(constructors), wasmtest.Extism(exportCommand, start).With(constructors)
		require.Equal(t, "1", r.call(r.load(both, Spec{}), Call{Export: "run"}))
		require.Equal(t, "1", r.call(r.load(both, Spec{Extism: ExtismSpec{Command: true}}), Call{Export: exportCommand}))
		require.Equal(t, "1", r.call(r.load(only, Spec{}), Call{Export: exportCommand}))
	})
}

// linkedGuest is a main module that reaches the library "deep" through "lib". Each has a page of memory.
func linkedGuest(deep string) (wasmtest.Module, []Linked) {
	main := wasmtest.Extism("run", "i64.const 1 call $alloc local.tee 0 i32.const 48 call $relay call $store_u8 local.get 0 call $output")
	lib := wasmtest.Module{Pages: 1, Funcs: []wasmtest.Func{{Name: "relay", Sig: "i:i", Body: "call $count local.get 0 i32.add"}}}
	counter := wasmtest.Module{Pages: 1, Globals: []wasmtest.Global{{Type: "i", Init: "i32.const 0"}}, Funcs: []wasmtest.Func{
		{Name: exportInitialize, Body: "i32.const 0 i32.const 2 i32.store"},
		{Name: "count", Sig: ":i", Locals: "i", Body: deep + ` global.get 0 i32.const 1 i32.add global.set 0
			i32.const 0 i32.const 0 i32.load i32.const 1 i32.add i32.store i32.const 0 i32.load global.get 0 i32.add`},
	}}
	return main.Importing("lib", "relay", "i:i"), []Linked{{"lib", lib.Importing("deep", "count", ":i").Bytes()}, {"deep", counter.Bytes()}}
}

func TestLinkedModulesShareTheSnapshotAndTheLimits(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		load := func(deep string, spec Spec) *Plugin {
			main, linked := linkedGuest(deep)
			spec.Linked = linked
			return r.load(main, spec)
		}
		run := Call{Export: "run", Key: "a"}
		clean, kept := load("i32.const 1 memory.grow drop", Spec{}), load("", Spec{Instance: PerRun})
		require.Equal(t, []string{"4", "4", "4", "6"}, []string{r.call(clean, run), r.call(clean, run), r.call(kept, run), r.call(kept, run)})

		result, err := load("loop local.get 0 i32.const 1 i32.add local.tee 0 i32.const 1000000 i32.ne br_if 0 end", Spec{}).Invoke(t.Context(), run)
		require.NoError(t, err)
		require.InDelta(t, 9_000_000, result.Fuel, 3_000_000, "a million turns of about eight instructions")
		require.InDelta(t, 3<<16, result.MemoryBytes, 100)

		r.fails(load(spin, Spec{Limits: Limits{Fuel: 5000}}), run, KindFuel)
		r.fails(load(spin, Spec{Limits: Limits{Timeout: 50 * time.Millisecond}}), run, KindTimeout)
		r.fails(load("i32.const 14 memory.grow drop", Spec{Limits: Limits{MemoryMB: 1}}), run, KindMemory)
		r.fails(load("unreachable", Spec{}), run, KindTrap)
		r.fails(load("call $count drop", Spec{}), run, KindStack)
	})
}

func TestModulesThatCannotBeLinkedAreRefused(t *testing.T) {
	main := wasmtest.Extism("run", "").Importing("lib", "f", "")
	lib := exporting("f", "")
	h := rig{t, EngineWazero}.host(Options{})
	for says, linked := range map[string][]Linked{
		`"f" from "lib", which the host does not offer`:    nil,
		`"f" from "lib", which that module does not offer`: {{"lib", exporting("g", "").Bytes()}},
		`as (), but it is (i32)`:                           {{"lib", exporting("f", "i:").Bytes()}},
		`linked module "lib": the file is empty`:           {{"lib", nil}},
		`linked module "lib": the module is not valid`:     {{"lib", lib.With(wasmtest.Func{Name: "g", Body: "drop"}).Bytes()}},
		`linked module "lib": it imports itself`:           {{"lib", lib.Importing("b", "f", "").Bytes()}, {"b", lib.Importing("lib", "f", "").Bytes()}},
		`only numbers can pass`:                            {{"lib", lib.Importing("b", "f", "r:").Bytes()}, {"b", exporting("f", "r:").Bytes()}},
		`cannot be named "extism:host/env"`:                {{extismEnv, lib.Bytes()}},
		`cannot be named "lib"`:                            {{"lib", lib.Bytes()}, {"lib", lib.Bytes()}},
		"limits.memory_mb (64)":                            {{"lib", withPages(lib, 1024).Bytes()}},
		"the most is 15":                                   make([]Linked, 16),
	} {
		_, err := h.Load(t.Context(), Spec{Wasm: main.Bytes(), Linked: linked})
		require.ErrorContains(t, err, says)
	}
	require.Empty(t, h.modules, "a failed load keeps no compiled code")
}
