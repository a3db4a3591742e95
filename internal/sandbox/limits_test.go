package sandbox

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

// misbehaving returns a plugin that runs body on any request but the empty one.
func misbehaving(body string) wasmtest.Module {
	return wasmtest.Plugin(ifAsked + body + " end" + replyEmpty)
}

// callTree makes 2^60 calls without a loop or deep recursion.
func callTree() wasmtest.Module {
	return misbehaving("i32.const 60 call $tree").With(wasmtest.Func{Name: "tree", Sig: "i:",
		Body: "local.get 0 if local.get 0 i32.const 1 i32.sub local.tee 0 call $tree local.get 0 call $tree end"})
}

func withTable(m wasmtest.Module) wasmtest.Module {
	m.Table, m.Elems = 4, []string{"lamina_v1_handle"}
	return m
}

func withPages(m wasmtest.Module, pages uint32) wasmtest.Module {
	m.Pages = pages
	return m
}

// flood writes a page to a descriptor for ever.
func flood(fd int) string {
	return fmt.Sprintf("i32.const 4 i32.const 65536 i32.store loop i32.const %d i32.const 0 i32.const 1 i32.const 8 call $fd_write drop br 0 end", fd)
}

func TestMisbehavingGuestsAreContained(t *testing.T) {
	brief := Limits{Timeout: 60 * time.Millisecond}
	recurse := wasmtest.Func{Name: "down", Body: "call $down"}
	cases := []struct {
		name   string
		guest  wasmtest.Module
		limits Limits
		kind   Kind
		says   string
	}{
		{"endless loop", misbehaving(spin), brief, KindTimeout, "limits.timeout_ms (60)"},
		{"endless loop on fuel", misbehaving(spin), Limits{Fuel: 5000}, KindFuel, "limits.fuel (5000)"},
		{"loop by br_table", misbehaving("loop i32.const 0 br_table 0 0 end"), brief, KindTimeout, "limits.timeout_ms"},
		{"loop-free call tree", callTree(), brief, KindTimeout, "limits.timeout_ms"},
		{"loop-free call tree on fuel", callTree(), Limits{Fuel: 5000}, KindFuel, "limits.fuel"},
		{"loop-free bulk fills", withPages(misbehaving(strings.Repeat("i32.const 0 i32.const 1 i32.const 0x2000000 memory.fill ", 50_000)), 512),
			brief, KindTimeout, "limits.timeout_ms"},
		{"loop-free slow imports", withPages(misbehaving(strings.Repeat("i32.const 0 i32.const 0x2000000 call $random_get drop ", 5000)).WASI("random_get", "ii:i"), 512),
			brief, KindTimeout, "limits.timeout_ms"},
		{"deep recursion", misbehaving("call $down").With(recurse), Limits{}, KindStack, "call stack"},
		{"memory growth", misbehaving("loop i32.const 1 memory.grow drop br 0 end"), Limits{MemoryMB: 2}, KindMemory, "limits.memory_mb (2)"},
		{"memory growth at once", misbehaving("i32.const -1 memory.grow drop"), Limits{}, KindMemory, "limits.memory_mb (64)"},
		{"table growth", withTable(misbehaving("loop ref.null i32.const 100 table.grow drop br 0 end")), Limits{TableElements: 500}, KindTable, "limits.table_elements (500)"},
		{"table growth at once", withTable(misbehaving("ref.null i32.const -1 table.grow drop")), Limits{}, KindTable, "limits.table_elements"},
		{"endless sleep", misbehaving("i32.const 24 i64.const -1 i64.store i32.const 0 i32.const 64 i32.const 1 i32.const 128 call $poll_oneoff drop").WASI("poll_oneoff", "iiii:i"),
			brief, KindTimeout, "limits.timeout_ms"},
		{"large reply", misbehaving("i32.const 0 i32.const 101 call $reply"), Limits{OutputBytes: 100}, KindOutput, "limits.output_bytes (100)"},
		{"large host call", misbehaving("i32.const 0 i32.const 101 call $call drop"), Limits{OutputBytes: 100}, KindOutput, "limits.output_bytes"},
		{"stdout flood", misbehaving(flood(1)).WASI("fd_write", "iiii:i"), Limits{}, KindLog, "limits.log_bytes (1048576)"},
		{"stderr flood", misbehaving(flood(2)).WASI("fd_write", "iiii:i"), Limits{LogBytes: 10}, KindLog, "limits.log_bytes (10)"},
		{"host call flood", misbehaving("loop i32.const 0 i32.const 1 call $call drop br 0 end"), Limits{}, KindHostCalls, "limits.host_calls (1000)"},
		{"reply past the end", misbehaving("i32.const 65535 i32.const 2 call $reply"), Limits{}, KindBadPointer, "pointer"},
		{"reply that wraps around", misbehaving("i32.const -1 i32.const 2 call $reply"), Limits{}, KindBadPointer, "pointer"},
		{"read past the end", misbehaving("i32.const 65536 i32.const 8 call $read drop"), Limits{}, KindBadPointer, "pointer"},
		{"call past the end", misbehaving("i32.const 1 i32.const -1 call $call drop"), Limits{}, KindBadPointer, "pointer"},
		{"bad pointer to WASI", misbehaving("i32.const -8 i32.const 16 call $random_get drop").WASI("random_get", "ii:i"), Limits{}, KindBadPointer, "pointer"},
		{"load past the end", misbehaving("i32.const 65533 i32.load drop"), Limits{}, KindTrap, "out of bounds memory access"},
		{"unreachable", misbehaving("unreachable"), Limits{}, KindTrap, "trapped: unreachable"},
		{"division by zero", misbehaving("i32.const 1 i32.const 0 i32.div_u drop"), Limits{}, KindTrap, "integer divide by zero"},
		{"null call", withTable(misbehaving("i32.const 0 i32.const 2 call_indirect 3 0")), Limits{}, KindTrap, "invalid table access"},
		{"exit", misbehaving("i32.const 0 call $proc_exit").WASI("proc_exit", "i:"), Limits{}, KindExit, "status 0"},
		{"no reply", misbehaving("return"), Limits{}, KindNoReply, "without a reply"},
		{"second reply", misbehaving(replyEmpty), Limits{}, KindSecondReply, "second time"},
		{"call after the reply", misbehaving(replyEmpty + "i32.const 0 i32.const 0 call $call drop"), Limits{}, KindSecondReply, "after its reply"},
	}
	onEngines(t, func(t *testing.T, r rig) {
		h := r.host(Options{})
		served := keepCalling(t, r.loadOn(h, wasmtest.Plugin(echo).Bytes(), Spec{}))
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				r := r.in(t)
				p := r.loadOn(h, c.guest.Bytes(), Spec{Limits: c.limits})
				call := Call{Request: []byte("go"), OnCall: func(context.Context, []byte) ([]byte, error) { return nil, nil }}
				before := served.Load()
				require.ErrorContains(t, r.failure(p, call, c.kind), c.says)
				require.Eventually(t, func() bool { return served.Load() > before }, 10*time.Second, time.Millisecond)
				require.Eventually(t, func() bool {
					_, err := p.Invoke(t.Context(), Call{})
					return err == nil
				}, 10*time.Second, time.Millisecond, "the plugin itself must still serve good input")
			})
		}
	})
}

// keepCalling calls an echoing plugin until the test ends, and counts the calls.
func keepCalling(t *testing.T, p *Plugin) *atomic.Int64 {
	var served atomic.Int64
	var wg sync.WaitGroup
	wg.Go(func() {
		for t.Context().Err() == nil {
			result, err := p.Invoke(context.Background(), script("hello"))
			assert.NoError(t, err)
			assert.Equal(t, "hello", string(result.Reply))
			served.Add(1)
			time.Sleep(time.Millisecond)
		}
	})
	t.Cleanup(wg.Wait)
	return &served
}

func TestLimitsAdmitExactlyTheirValue(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		require.Equal(t, "12345", r.ask(r.load(wasmtest.Plugin(echo), Spec{Limits: Limits{OutputBytes: 5}}), "12345"))

		grow := r.load(wasmtest.Plugin("local.get 0 memory.grow drop"+replyEmpty), Spec{Limits: Limits{MemoryMB: 1}})
		result, err := grow.Invoke(t.Context(), Call{Request: make([]byte, 15)})
		require.NoError(t, err)
		require.EqualValues(t, 1<<20, result.MemoryBytes)
		r.fails(grow, Call{Request: make([]byte, 16)}, KindMemory)

		calls := r.load(wasmtest.Plugin("loop i32.const 0 i32.const 0 call $call drop local.get 0 i32.const 1 i32.sub local.tee 0 br_if 0 end"+replyEmpty),
			Spec{Limits: Limits{HostCalls: 3}})
		served := 0
		count := func(context.Context, []byte) ([]byte, error) { served++; return nil, nil }
		r.call(calls, Call{Request: make([]byte, 3), OnCall: count})
		r.fails(calls, Call{Request: make([]byte, 4), OnCall: count}, KindHostCalls)
		require.Equal(t, 6, served)
	})
}

func TestFuelIsRepeatableAndExact(t *testing.T) {
	// It burns several slices, whose size differs between engines.
	guest := wasmtest.Plugin("i32.const 4000000 local.set 1 loop local.get 1 i32.const 1 i32.sub local.tee 1 br_if 0 end" + replyEmpty)
	// On entry it pays for four passes, five other instructions and a call, and then for four passes at each turn.
	const want = 999_999*20 + 25 + 32
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{})
		ample := &tank{3 * want}
		for _, budget := range []FuelBudget{nil, nil, &tank{want}, ample} {
			result, err := p.Invoke(t.Context(), Call{Budget: budget})
			require.NoError(t, err)
			require.EqualValues(t, want, result.Fuel)
		}
		require.EqualValues(t, 2*want, ample.left, "what was drawn and not used goes back")
		result, err := p.Invoke(t.Context(), Call{Budget: &tank{want - 1}})
		require.Equal(t, KindFuelBudget, KindOf(err))
		require.Equal(t, Result{Fuel: want - 1, MemoryBytes: 65536}, result)

		capped := r.load(guest, Spec{Limits: Limits{Fuel: 100}})
		require.ErrorContains(t, r.failure(capped, Call{Budget: &tank{want}}, KindFuel), "limits.fuel (100)", "a call cannot loosen the limit")
	})
}

func TestBulkOperationsAreChargedBySize(t *testing.T) {
	cases := map[string]struct {
		body    string
		perUnit float64
	}{
		"memory.fill": {"i32.const 0 i32.const 0 local.get 0 memory.fill", 0.125},
		"memory.copy": {"i32.const 0 i32.const 1 local.get 0 memory.copy", 0.125},
		"memory.init": {"i32.const 0 i32.const 0 local.get 0 memory.init", 0.125},
		"table.fill":  {"i32.const 0 ref.null local.get 0 table.fill", 1},
		"table.copy":  {"i32.const 0 i32.const 1 local.get 0 table.copy", 1},
		"table.grow":  {"ref.null local.get 0 table.grow drop", 1},
	}
	onEngines(t, func(t *testing.T, r rig) {
		for name, c := range cases {
			m := wasmtest.Plugin(c.body + replyEmpty)
			m.Table, m.Passive = 9000, strings.Repeat("x", 8000)
			p := r.load(m, Spec{})
			small, err := p.Invoke(t.Context(), Call{})
			require.NoError(t, err, name)
			large, err := p.Invoke(t.Context(), Call{Request: make([]byte, 8000)})
			require.NoError(t, err, name)
			require.EqualValues(t, 8000*c.perUnit, large.Fuel-small.Fuel, name)
		}
	})
}

// Fuel is paid on the way down, so only a check on the way up can notice the deadline.
func TestUnwindingLongFunctionsIsCharged(t *testing.T) {
	tail := strings.Repeat("i32.const 0 i32.const 0 i32.load i32.const 1 i32.add i32.store ", 2000)
	guest := wasmtest.Plugin("i32.const 5000 call $down unreachable").With(wasmtest.Func{Name: "down", Sig: "i:",
		Body: "local.get 0 if local.get 0 i32.const 1 i32.sub call $down else i32.const 0 i32.const 0 call $call drop end " + tail})
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{})
		var atBottom int64
		result, _ := p.Invoke(t.Context(), Call{OnCall: func(ctx context.Context, _ []byte) ([]byte, error) {
			inv := ctx.Value(invocationKey{}).(*invocation)
			atBottom = inv.granted - inv.instance.vm.Fuel()
			return nil, nil
		}})
		require.Greater(t, result.Fuel-atBottom, int64(5000*len(wasmtest.Assemble(tail))/64))
	})
}

func TestASpinningGuestDoesNotBlockTheCollector(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		for _, guest := range []wasmtest.Module{misbehaving(spin), callTree()} {
			p := r.load(guest, Spec{Limits: Limits{Timeout: time.Minute}})
			ctx, cancel := context.WithCancel(t.Context())
			done := make(chan error)
			go func() {
				_, err := p.Invoke(ctx, script("go"))
				done <- err
			}()
			require.Eventually(t, func() bool { return len(idle(p)) == 0 }, 10*time.Second, time.Millisecond)
			for range 3 {
				runtime.GC()
			}
			cancel()
			err := <-done
			require.Equal(t, KindCancelled, KindOf(err), "the collections ended while the guest still ran")
			require.ErrorIs(t, err, context.Canceled)
		}
	})
}

func TestTakingReferencesAllocatesNothingOnTheHost(t *testing.T) {
	guest := withTable(wasmtest.Plugin("i32.const 1000000 local.set 1 loop ref.func $lamina_v1_handle drop local.get 1 i32.const 1 i32.sub local.tee 1 br_if 0 end" + replyEmpty))
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{})
		require.Less(t, testing.AllocsPerRun(1, func() { r.ask(p) }), 1000.0)
	})
}

func TestWazeroStacksAreBounded(t *testing.T) {
	r := rig{t, EngineWazero}
	p := r.load(misbehaving("call $down").With(wasmtest.Func{Name: "down", Body: strings.Repeat("nop ", 100) + "call $down"}), Spec{})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	r.fails(p, script("go"), KindStack)
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(64<<20), "wazero alone would allocate more than twice this")
}

func TestTheDeadlineEndsASlowHostFunction(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(wasmtest.Plugin(relay), Spec{Limits: Limits{Timeout: 30 * time.Millisecond}})
		for _, report := range []bool{true, false} {
			err := r.failure(p, Call{OnCall: func(ctx context.Context, _ []byte) ([]byte, error) {
				if <-ctx.Done(); report {
					return nil, ctx.Err()
				}
				return []byte("late"), nil
			}}, KindTimeout)
			require.ErrorIs(t, err, context.DeadlineExceeded)
		}
	})
}

func TestGoGuestsMeetTheirLimits(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		for _, load := range []func(Spec) *Plugin{r.probe, r.command} {
			brief := load(Spec{Limits: Limits{Timeout: 100 * time.Millisecond}})
			r.fails(brief, script("spin"), KindTimeout)
			r.fails(brief, script("sleep 3600000"), KindTimeout)

			p := load(Spec{Limits: Limits{MemoryMB: 24, OutputBytes: 100, LogBytes: 4000}})
			r.fails(p, script("allocate 30000000"), KindMemory)
			r.fails(p, script("echo "+strings.Repeat("x", 101)), KindOutput)
			r.fails(p, Call{Request: []byte("spin"), Budget: &tank{1e7}}, KindFuelBudget)
			log := transcript{}
			r.fails(p, Call{Request: []byte("warn " + strings.Repeat("x", 4001)), Log: log.log}, KindLog)
			require.Len(t, log["stderr"], 4000)
			require.Equal(t, "ok", r.ask(p, "churn 40"), "garbage is not memory in use")
		}
	})
}

func TestInitialisationIsLimitedToo(t *testing.T) {
	initialising := func(body string) wasmtest.Module {
		return wasmtest.Plugin(echo).With(wasmtest.Func{Name: "_initialize", Body: body})
	}
	starting := wasmtest.Plugin(echo).With(wasmtest.Func{Name: "start", Body: spin, Hidden: true})
	starting.Start = "start"
	bigTable := wasmtest.Plugin(echo)
	bigTable.Table = 100_001
	bigSegment := withTable(wasmtest.Plugin(echo))
	bigSegment.Elems = slices.Repeat(bigSegment.Elems, 100_001)
	cases := map[string]struct {
		guest wasmtest.Module
		kind  Kind
	}{
		"endless start function": {starting, KindTimeout},
		"endless _initialize":    {initialising(spin), KindTimeout},
		"trap":                   {initialising("unreachable"), KindTrap},
		"growth":                 {initialising("i32.const 2000 memory.grow drop"), KindMemory},
		"host call":              {initialising("i32.const 0 i32.const 0 call $call drop"), KindHostCalls},
		"reply":                  {initialising(replyEmpty), KindSecondReply},
		"declared memory":        {withPages(wasmtest.Plugin(echo), 1025), KindMemory},
		"declared table":         {bigTable, KindTable},
		"declared elements":      {bigSegment, KindTable},
	}
	onEngines(t, func(t *testing.T, r rig) {
		h := r.host(Options{})
		for name, c := range cases {
			ctx, cancel := context.WithTimeout(t.Context(), map[bool]time.Duration{true: 300 * time.Millisecond, false: time.Minute}[c.kind == KindTimeout])
			_, err := h.Load(ctx, Spec{Wasm: c.guest.Bytes(), Engine: r.engine})
			cancel()
			require.Equal(t, c.kind, KindOf(err), "%s: %v", name, err)
		}
		require.Empty(t, h.modules, "a failed load keeps nothing")
	})
}

func TestFuelBurntBeforeATrapIsPaidFor(t *testing.T) {
	const burn = "i32.const 100000 local.set 1 loop local.get 1 i32.const 1 i32.sub local.tee 1 br_if 0 end "
	onEngines(t, func(t *testing.T, r rig) {
		whole, err := r.load(wasmtest.Plugin(burn+replyEmpty), Spec{}).Invoke(t.Context(), Call{})
		require.NoError(t, err)
		budget := &tank{2 * whole.Fuel}
		r.fails(r.load(wasmtest.Plugin(burn+"unreachable"), Spec{}), Call{Budget: budget}, KindTrap)
		require.LessOrEqual(t, budget.left, whole.Fuel)
	})
}
