package sandbox

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/lamina-run/lamina/internal/bench/turns"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// The request is 300 bytes.
const (
	typicalRequest = `{"id":"01JB7M4X9Q2W8E5R3T6Y1V0KZP","text":"The nightly backup of the billing database failed twice this week. ` +
		`Please write to ada.lovelace@example.com, and copy in the storage team at storage@example.org, before the next run starts ` +
		`at two on Friday morning.","tags":["ops","backup","nightly"]}`
	typicalMasked = "Please write to [email], and copy in the storage team at [email], before"
)

// caller is one way to run a guest on a request.
type caller func(request []byte) ([]byte, error)

func (r rig) caller(p *Plugin) caller {
	return func(request []byte) ([]byte, error) {
		result, err := p.Invoke(context.Background(), Call{Request: request})
		return result.Reply, err
	}
}

func (r rig) typical() caller {
	return r.caller(r.loadGo(wasmtest.Go(r, typicalPackage), Spec{Limits: Limits{Fuel: 1 << 50}}))
}

// side checks a caller's reply once, and returns it as work to be timed.
func side(b *testing.B, name string, call caller, request, want string) turns.Side {
	frame := []byte(request)
	reply, err := call(frame)
	require.NoError(b, err)
	require.Contains(b, string(reply), want)
	return turns.Side{Name: name, Work: func() error { _, err := call(frame); return err }}
}

// BenchmarkGoGuest is metered on Lamina's side, and each call includes its restore.
func BenchmarkGoGuest(b *testing.B) {
	bin, r := wasmtest.Go(b, typicalPackage), rig{b, EngineWazero}
	var sides []turns.Side
	add := func(name string, call caller) {
		sides = append(sides, side(b, name, call, typicalRequest, typicalMasked))
	}
	add("lamina", r.typical())
	add("lamina-warmed", r.caller(r.loadGo(bin, Spec{Env: map[string]string{"WARM": `{"text":"a@b.cd","tags":["x"]}`}})))
	for _, engine := range Engines()[1:] {
		add("lamina-"+engine, rig{b, engine}.typical())
	}
	own := len(sides)
	add("wazero-reused", newPlainWazero(b, bin, true).reused(b))
	b.Run("reused", func(b *testing.B) { turns.Compare(b, sides...) })
	sides = sides[:own]
	add("wazero-fresh", newPlainWazero(b, bin, true).fresh)
	b.Run("fresh", func(b *testing.B) { turns.Alone(b, sides...) })
}

// BenchmarkCPUBound compares each engine with itself, given the original module and no limits.
func BenchmarkCPUBound(b *testing.B) {
	bin := wasmtest.Go(b, typicalPackage)
	for _, engine := range Engines() {
		b.Run(engine, func(b *testing.B) {
			metered, plain := rig{b, engine}.typical(), unmetered(b, engine, bin)
			for _, work := range []string{"sha256", "sort", "deflate", "fib"} {
				comparePair(b, "go-"+work, metered, plain, fmt.Sprintf(`{"work":%q}`, work))
			}
			bin := tightLoop().Bytes()
			r := rig{b, engine}
			comparePair(b, "tight-loop", r.caller(r.loadOn(r.host(Options{}), bin, Spec{})), unmetered(b, engine, bin), "")
		})
	}
}

// tightLoop is the worst case for metering: a sieve whose inner loop is one store and one addition.
func tightLoop() wasmtest.Module {
	return withPages(wasmtest.Plugin(`i32.const 20 local.set 0 loop i32.const 2 local.set 1
		loop local.get 1 local.get 1 i32.add local.set 2
			loop local.get 2 i32.const 1 i32.store8 local.get 2 local.get 1 i32.add local.tee 2 i32.const 262144 i32.lt_u br_if 0 end
			local.get 1 i32.const 1 i32.add local.tee 1 i32.const 131072 i32.lt_u br_if 0
		end local.get 0 i32.const 1 i32.sub local.tee 0 br_if 0 end i32.const 0 i32.const 100 call $reply`), 4)
}

func comparePair(b *testing.B, name string, metered, plain caller, request string) {
	b.Run(name, func(b *testing.B) {
		want, err := plain([]byte(request))
		require.NoError(b, err)
		turns.Compare(b, side(b, "lamina", metered, request, string(want)), side(b, "unmetered", plain, request, string(want)))
	})
}

// BenchmarkStart is what a new process pays for each module: a Host, a Load and a first call.
func BenchmarkStart(b *testing.B) {
	bin, warm := wasmtest.Go(b, typicalPackage), b.TempDir()
	start := func(cache string) error {
		h, err := New(Options{CacheDir: cache})
		require.NoError(b, err)
		require.NoError(b, h.CacheError())
		p, err := h.Load(b.Context(), Spec{Wasm: bin})
		require.NoError(b, err)
		require.Contains(b, rig{b, EngineWazero}.ask(p, typicalRequest), typicalMasked)
		return h.Close()
	}
	require.NoError(b, start(warm))
	turns.Compare(b, turns.Side{Name: "lamina", Work: func() error { return start(warm) }}, turns.Side{Name: "cold", Work: func() error { return start(b.TempDir()) }})
}

// BenchmarkCores gives the time for 200 calls on two cores, and on one.
func BenchmarkCores(b *testing.B) {
	call := rig{b, EngineWazero}.typical()
	on := func(name string, cores int) turns.Side {
		return turns.Side{Name: name, Work: func() error {
			defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
			var started atomic.Int64
			var group errgroup.Group
			for range cores {
				group.Go(func() (err error) {
					for frame := []byte(typicalRequest); err == nil && started.Add(1) <= 200; {
						_, err = call(frame)
					}
					return err
				})
			}
			return group.Wait()
		}}
	}
	turns.Compare(b, on("lamina", 2), on("one-core", 1))
}

// BenchmarkResidentMemory reports the process's resident memory after 10,000 calls and after 100,000.
func BenchmarkResidentMemory(b *testing.B) {
	call := rig{b, EngineWazero}.typical()
	residentAfter := func(calls int) float64 {
		for range calls {
			if _, err := call([]byte(typicalRequest)); err != nil {
				b.Fatal(err)
			}
		}
		// Otherwise the garbage of compiling would hide a leak, by going away in the meantime.
		debug.FreeOSMemory()
		time.Sleep(100 * time.Millisecond)
		debug.FreeOSMemory()
		statm, err := os.ReadFile("/proc/self/statm")
		if err != nil {
			b.Skip("resident memory is read from /proc")
		}
		var size, resident int
		_, err = fmt.Sscan(string(statm), &size, &resident)
		require.NoError(b, err)
		return float64(resident*os.Getpagesize()) / (1 << 20)
	}
	for b.Loop() {
		early := residentAfter(10_000)
		late := residentAfter(90_000)
		b.ReportMetric(early, "MiB-at-10k")
		b.ReportMetric(late, "MiB-at-100k")
		b.ReportMetric(late/early, "ratio")
	}
}
