package sandbox

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

const (
	probePackage   = "testdata/guests/sandbox/probe"
	commandPackage = "testdata/guests/sandbox/command"
	typicalPackage = "testdata/guests/sandbox/typical"
)

// Bodies for wasmtest.Plugin.
const (
	readRequest = " i32.const 0 i32.const 1024 call $read drop "
	echo        = readRequest + "i32.const 0 local.get 0 call $reply "
	spin        = " loop br 0 end "
	replyEmpty  = " i32.const 0 i32.const 0 call $reply "
	// relay passes the request to the host, and replies with the answer.
	relay = readRequest + "i32.const 0 local.get 0 call $call local.set 0" + echo
	// ifAsked opens an if on the request not being empty.
	ifAsked = " local.get 0 if "
)

// goGuests keeps the Go guests compiled from one test to the next.
var goGuests struct {
	sync.Mutex
	host   *Host
	pinned map[string]bool
}

func TestMain(m *testing.M) {
	status := m.Run()
	if goGuests.host != nil {
		_ = goGuests.host.Close()
	}
	os.Exit(status)
}

// rig loads guests on one engine.
type rig struct {
	testing.TB
	engine string
}

// onEngines runs a test on every engine that is built in.
func onEngines(t *testing.T, test func(*testing.T, rig)) {
	t.Helper()
	for _, name := range Engines() {
		t.Run(name, func(t *testing.T) { test(t, rig{t, name}) })
	}
}

func (r rig) in(t testing.TB) rig { return rig{t, r.engine} }

func (r rig) host(opts Options) *Host {
	h, err := New(opts)
	require.NoError(r, err)
	r.Cleanup(func() { require.NoError(r, h.Close()) })
	return h
}

func (r rig) tryLoad(h *Host, bin []byte, spec Spec) (*Plugin, error) {
	spec.Wasm, spec.Engine, spec.Name = bin, r.engine, cmp.Or(spec.Name, "guest")
	spec.BreakerThreshold = cmp.Or(spec.BreakerThreshold, -1)
	p, err := h.Load(r.Context(), spec)
	if err == nil {
		r.Cleanup(func() { require.NoError(r, p.Close()) })
	}
	return p, err
}

func (r rig) loadOn(h *Host, bin []byte, spec Spec) *Plugin {
	r.Helper()
	p, err := r.tryLoad(h, bin, spec)
	require.NoError(r, err)
	return p
}

func (r rig) load(m wasmtest.Module, spec Spec) *Plugin {
	r.Helper()
	return r.loadOn(r.host(Options{}), m.Bytes(), spec)
}

func (r rig) probe(spec Spec) *Plugin { return r.loadGo(wasmtest.Go(r, probePackage), spec) }

func (r rig) command(spec Spec) *Plugin { return r.loadGo(wasmtest.Command(r, commandPackage), spec) }

func (r rig) loadGo(bin []byte, spec Spec) *Plugin {
	r.Helper()
	goGuests.Lock()
	defer goGuests.Unlock()
	var err error
	if goGuests.host == nil {
		goGuests.host, err = New(Options{CacheDir: wasmtest.CacheDir(r)})
		require.NoError(r, err)
		goGuests.pinned = map[string]bool{}
	}
	if key := fmt.Sprintf("%s %p", r.engine, bin); !goGuests.pinned[key] {
		_, err = goGuests.host.Load(r.Context(), Spec{Wasm: bin, Engine: r.engine})
		require.NoError(r, err)
		goGuests.pinned[key] = true
	}
	return r.loadOn(goGuests.host, bin, spec)
}

func (r rig) call(p *Plugin, call Call) string {
	r.Helper()
	result, err := p.Invoke(r.Context(), call)
	require.NoError(r, err)
	return string(result.Reply)
}

func (r rig) ask(p *Plugin, lines ...string) string {
	r.Helper()
	return r.call(p, script(lines...))
}

func (r rig) fails(p *Plugin, call Call, want Kind) {
	r.Helper()
	_ = r.failure(p, call, want)
}

func (r rig) failure(p *Plugin, call Call, want Kind) *Error {
	r.Helper()
	result, err := p.Invoke(r.Context(), call)
	require.Equal(r, want, KindOf(err), "error: %v", err)
	require.Nil(r, result.Reply)
	var failure *Error
	require.ErrorAs(r, err, &failure)
	return failure
}

func script(lines ...string) Call { return Call{Request: []byte(strings.Join(lines, "\n"))} }

// transcript collects a guest's log by stream.
type transcript map[string]string

func (tr transcript) log(stream string, text []byte) { tr[stream] += string(text) }

func idle(p *Plugin) []*instance {
	p.pool.mu.Lock()
	defer p.pool.mu.Unlock()
	return append([]*instance{}, p.pool.idle...)
}

// tank is a FuelBudget for one call.
type tank struct{ left int64 }

func (t *tank) DrawFuel(_, want int64) int64 {
	n := min(want, t.left)
	t.left -= n
	return n
}

func (t *tank) ReturnFuel(n int64) { t.left += n }
