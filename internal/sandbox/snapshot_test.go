package sandbox

import (
	"context"
	"encoding/binary"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

// onRestores runs a test with pages tracked, where the system can, and with plain copying.
func onRestores(t *testing.T, test func(*testing.T, rig, func(wasmtest.Module) *Plugin)) {
	onEngines(t, func(t *testing.T, r rig) {
		for _, method := range []string{"tracked", "copied"} {
			t.Run(method, func(t *testing.T) {
				r := r.in(t)
				h := r.host(Options{})
				if method == "copied" {
					h.tracker.Close()
					h.tracker = nil
				}
				test(t, r, func(m wasmtest.Module) *Plugin { return r.loadOn(h, m.Bytes(), Spec{}) })
			})
		}
	})
}

func words(values ...uint32) string {
	out, _ := binary.Append(nil, binary.LittleEndian, values)
	return string(out)
}

// onTwoInstances returns the replies of a call, and of another made from inside its first host call.
func onTwoInstances(r rig, p *Plugin) (outer, inner string) {
	outer = r.call(p, Call{OnCall: func(ctx context.Context, _ []byte) ([]byte, error) {
		result, err := p.Invoke(ctx, Call{OnCall: func(context.Context, []byte) ([]byte, error) { return nil, nil }})
		inner = string(result.Reply)
		return nil, err
	}})
	return outer, inner
}

const callOut = " i32.const 0 i32.const 0 call $call drop "

func TestACallCannotReadThePreviousCallsData(t *testing.T) {
	// It replies with all its memory, and then spreads the request over it, grown pages included.
	guest := wasmtest.Plugin(`i32.const 2 memory.grow drop i32.const 0 i32.const 196608 call $reply
		i32.const 100 i32.const 50 call $read drop i32.const 4090 i32.const 50 call $read drop
		i32.const 60000 i32.const 7 i32.const 80000 memory.fill i32.const 196607 i32.const 7 i32.store8`)
	guest.Data = "initial"
	onRestores(t, func(t *testing.T, r rig, load func(wasmtest.Module) *Plugin) {
		p := load(guest)
		for range 3 {
			require.Equal(t, "initial", strings.TrimRight(r.ask(p, "a secret"), "\x00"))
		}
	})
}

func TestGlobalsAreRestored(t *testing.T) {
	const set = ` global.set 0 local.get 0 i64.extend_i32_u global.set 1 local.get 0 f32.convert_i32_s global.set 2
		local.get 0 f64.convert_i32_s global.set 3 local.get 0 i32x4.splat global.set 4 `
	guest := wasmtest.Plugin(`i32.const 0 global.get 0 i32.store i32.const 4 global.get 1 i64.store i32.const 12 global.get 2 f32.store
		i32.const 16 global.get 3 f64.store i32.const 24 global.get 4 v128.store i32.const 9 call $set`+callOut+`i32.const 0 i32.const 40 call $reply`).With(
		wasmtest.Func{Name: "set", Sig: "i:", Body: "local.get 0" + set},
		wasmtest.Func{Name: "_initialize", Body: "i32.const -2 call $set"})
	guest.Globals = []wasmtest.Global{{Type: "i", Init: "i32.const 0"}, {Type: "I", Init: "i64.const 0"}, {Type: "f", Init: "#4300000000"},
		{Type: "F", Init: "#440000000000000000"}, {Type: "v", Init: "#fd0c" + strings.Repeat("00", 16)}}
	const minus2 = 1<<32 - 2
	want := words(minus2, minus2, 0, 0xc0000000, 0, 0xc0000000, minus2, minus2, minus2, minus2)
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{})
		for range 2 {
			outer, inner := onTwoInstances(r, p)
			require.Equal(t, want, outer)
			require.Equal(t, want, inner)
		}
	})
}

func TestHundredsOfGlobalsAreRestored(t *testing.T) {
	guest := wasmtest.Plugin("i32.const 0 global.get 988 i32.store i32.const 1 global.set 988 i32.const 0 i32.const 4 call $reply")
	for range 989 {
		guest.Globals = append(guest.Globals, wasmtest.Global{Type: "i", Init: "i32.const 5"})
	}
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{})
		require.Equal(t, words(5)+words(5), r.ask(p)+r.ask(p))
	})
}

func TestTablesAndSegmentsAreRestored(t *testing.T) {
	const slotIsNull = "i32.const 1 table.get ref.is_null"
	cases := map[string]struct {
		observe, change string
		before, after   uint32
	}{
		"table.set":        {slotIsNull, "i32.const 1 ref.func $lamina_v1_handle table.set", 1, 0},
		"table.fill":       {slotIsNull, "i32.const 0 ref.func $lamina_v1_handle i32.const 4 table.fill", 1, 0},
		"table.copy":       {slotIsNull, "i32.const 1 i32.const 0 i32.const 1 table.copy", 1, 0},
		"table.grow":       {"table.size", "ref.null i32.const 3 table.grow drop", 4, 7},
		"reference global": {"global.get 0 ref.is_null", "ref.func $lamina_v1_handle global.set 0", 1, 0},
		"data.drop":        {"i32.const 8 i32.const 0 i32.const 1 memory.init i32.const 8 i32.load", "data.drop", 'x', 0},
	}
	onEngines(t, func(t *testing.T, r rig) {
		for name, c := range cases {
			build := func(inCall, inInit string) *Plugin {
				m := withTable(wasmtest.Plugin("i32.const 0 " + c.observe + " i32.store " + inCall + callOut + "i32.const 0 i32.const 4 call $reply"))
				m.Passive, m.Globals = "x", []wasmtest.Global{{Type: "r", Init: "ref.null"}}
				return r.load(m.With(wasmtest.Func{Name: "_initialize", Body: inInit}), Spec{})
			}
			plugins := map[*Plugin]uint32{build(c.change, ""): c.before}
			if name != "data.drop" {
				plugins[build("", c.change)] = c.after // what initialisation did is kept
			}
			for p, want := range plugins {
				for range 2 {
					outer, inner := onTwoInstances(r, p)
					require.Equal(t, words(want, want), outer+inner, name)
				}
			}
		}
	})
}

func TestAGrownInstanceBehavesAsAFreshOne(t *testing.T) {
	const grow = "i32.const 0 memory.size i32.store i32.const 4 i32.const 3 memory.grow i32.store i32.const 8 memory.size i32.store " +
		"i32.const 12 i32.const 70000 i32.load i32.store i32.const 70000 i32.const 9 i32.store i32.const 0 i32.const 16 call $reply"
	beyond := map[string]Kind{
		"i32.const 70000 i32.load drop":                         KindTrap,
		"i32.const 65534 i32.const 1 i32.store":                 KindTrap,
		"i32.const 65000 i32.const 1 i32.const 999 memory.fill": KindTrap,
		"i32.const 0 i32.const 65000 i32.const 999 memory.copy": KindTrap,
		"i32.const 65000 i32.const 0 i32.const 999 memory.copy": KindTrap,
		"i32.const 65536 i32.const 0 i32.const 1 memory.init":   KindTrap,
		"i32.const 70000 i32.const 1 call $reply":               KindBadPointer,
	}
	onRestores(t, func(t *testing.T, r rig, load func(wasmtest.Module) *Plugin) {
		for access, kind := range beyond {
			m := wasmtest.Plugin(ifAsked + access + " end " + grow)
			m.Passive = "x"
			p := load(m)
			first := idle(p)
			for range 3 {
				require.Equal(t, words(1, 1, 4, 0), r.ask(p))
			}
			require.True(t, first[0] == idle(p)[0], "growing does not cost the instance")
			r.fails(p, script("beyond"), kind)
		}
	})
}

func TestADeclaredMaximumRefusesGrowthAsUsual(t *testing.T) {
	guest := wasmtest.Plugin("i32.const 0 local.get 0 memory.grow i32.store i32.const 4 memory.size i32.store i32.const 0 i32.const 8 call $reply")
	guest.MaxPages = 3
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{})
		require.Equal(t, words(1, 3), r.ask(p, "12"))
		require.Equal(t, words(1<<32-1, 1), r.ask(p, "123"))
	})
}

func TestATrappedInstanceIsNotReused(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(wasmtest.Plugin(readRequest+ifAsked+"unreachable end i32.const 0 i32.const 4 call $reply"), Spec{})
		r.fails(p, script("data"), KindTrap)
		require.Empty(t, idle(p))
		require.Equal(t, words(0), r.ask(p))
	})
}

func TestAGoGuestStartsEachCallAfresh(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.probe(Spec{})
		first := idle(p)
		var sizes []int64
		for range 3 {
			result, err := p.Invoke(t.Context(), script("count", "allocate 20000000", "count"))
			require.NoError(t, err)
			require.Equal(t, "1\nok\n2", string(result.Reply))
			sizes = append(sizes, result.MemoryBytes)
		}
		require.Greater(t, sizes[0], int64(20e6))
		require.Equal(t, sizes[0], sizes[2])
		require.True(t, first[0] == idle(p)[0], "growing does not cost the instance")
	})
}

func TestOpenFilesAreRestored(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := folder(t, map[string]string{"early.txt": "abcdef"})
		p := r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data", Write: true}}, Limits: Limits{OpenFiles: 2}})
		for range 3 {
			require.Equal(t, "abc\ndef\nok\nok", r.ask(p, "early", "early", "hold /data/early.txt", "close-early"))
		}
	})
}
