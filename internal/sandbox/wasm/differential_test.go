package wasm_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tetratelabs/wazero"

	"github.com/lamina-run/lamina/internal/sandbox/engine"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// outcome is all that can be seen of a generated program's run.
type outcome struct {
	Results      [generatedFuncs]string
	Steps, State uint32
	Memory       [sha256.Size]byte
}

func observe(t *testing.T, call func(name string, stack []uint64) error, memory func() []byte) (o outcome) {
	for i := range generatedFuncs {
		stack := []uint64{uint64(i)}
		if o.Results[i] = "trap"; call(fmt.Sprint("f", i), stack) == nil {
			o.Results[i] = fmt.Sprint(uint32(stack[0]))
		}
	}
	for name, into := range map[string]*uint32{"steps": &o.Steps, "state": &o.State} {
		stack := []uint64{0}
		require.NoError(t, call(name, stack))
		*into = uint32(stack[0])
	}
	o.Memory = sha256.Sum256(memory())
	return o
}

// runOriginal uses wazero's interpreter, which shares no code with the instrumenter or the compilers.
func runOriginal(t *testing.T, bin []byte) outcome {
	ctx := t.Context()
	rt := wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfigInterpreter())
	defer func() { require.NoError(t, rt.Close(ctx)) }()
	m, err := rt.Instantiate(ctx, bin)
	require.NoError(t, err)
	return observe(t,
		func(name string, stack []uint64) error { return m.ExportedFunction(name).CallWithStack(ctx, stack) },
		func() []byte { all, _ := m.Memory().Read(0, m.Memory().Size()); return all })
}

// runInstrumented hands out fuel in slices. With a slice of 0, every check takes its slow path.
func runInstrumented(t *testing.T, engineName string, bin []byte, slice int64, tuned bool) (o outcome, fuel int64) {
	m, err := wasm.Parse(bin)
	require.NoError(t, err)
	instrumented, err := m.Instrument(tuning(tuned))
	require.NoError(t, err)
	eng, err := engine.Named(engineName)
	require.NoError(t, err)
	code, err := eng.Compile(t.Context(), instrumented, m.HostTypes(), "")
	require.NoError(t, err)
	defer code.Close()
	var vm engine.Instance
	vm, err = code.Instantiate(func(hook int, stack []uint64) error {
		switch pages := len(vm.Memory()) / wasm.PageSize; hook {
		case wasm.HookRefuel:
			fuel += slice - int64(stack[0])
			stack[0] = uint64(slice)
		case wasm.HookGrow:
			want := pages + int(uint32(stack[0]))
			if stack[0] = math.MaxUint32; want <= int(m.Memory.Max) {
				stack[0] = uint64(pages)
				return vm.Resize(want * wasm.PageSize)
			}
		}
		return nil
	}, 1<<20)
	require.NoError(t, err)
	defer vm.Close()
	vm.SetFuel(slice)
	o = observe(t, vm.Call, vm.Memory)
	return o, fuel + slice - vm.Fuel()
}

// callerPays is the most that short functions leave to a caller, which here is the host.
const callerPays = 32 * generatedFuncs

func agree(t *testing.T, seed uint64) outcome {
	bin := generate(seed).Bytes()
	want := runOriginal(t, bin)
	for _, name := range engine.Names() {
		have, fuel := runInstrumented(t, name, bin, 0, seed%2 == 0)
		require.Equal(t, want, have, "seed %d on %s", seed, name)
		require.GreaterOrEqual(t, fuel, int64(want.Steps)*stepLength-callerPays, "seed %d: fuel pays for every instruction", seed)
		have, sliced := runInstrumented(t, name, bin, 500, seed%2 != 0)
		require.Equal(t, want, have, "seed %d on %s", seed, name)
		require.InDelta(t, fuel, sliced, 500*generatedFuncs, "seed %d: a trap can hide no more than a slice", seed)
	}
	return want
}

func TestInstrumentedAndOriginalAgree(t *testing.T) {
	const seeds = 40
	finished := 0
	for seed := range uint64(seeds) {
		if agree(t, seed).Results[generatedFuncs-1] != "trap" {
			finished++
		}
	}
	require.Greater(t, finished, seeds/3, "too few programs run to their end for this to show much")
}

func FuzzAgreement(f *testing.F) {
	f.Add(uint64(1000))
	f.Fuzz(func(t *testing.T, seed uint64) { agree(t, seed) })
}

func TestJoinedDataSegmentsFillMemoryAlike(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for round := range 40 {
		want, at := make([]byte, wasm.PageSize), 0
		data := []byte{20}
		for range 20 {
			// In odd rounds a segment may start before the last one's end.
			at = max(0, at+random.IntN(200)-round%2*60)
			text := fmt.Sprint(random.Uint64())
			data = append(append(data, wasmtest.Assemble(fmt.Sprintf("#00 i32.const %d end %d", at, len(text)))...), text...)
			at += copy(want[at:], text)
		}
		m, err := wasm.Parse(slices.Concat(sections("05 03 01 00 01  0b"), wasmtest.Assemble(fmt.Sprint(len(data))), data))
		require.NoError(t, err)
		instrumented, err := m.Instrument(wasm.Tuning{})
		require.NoError(t, err)
		eng, err := engine.Named("")
		require.NoError(t, err)
		code, err := eng.Compile(t.Context(), instrumented, m.HostTypes(), "")
		require.NoError(t, err)
		vm, err := code.Instantiate(nil, wasm.PageSize)
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, vm.Memory()), "round %d", round)
		vm.Close()
		code.Close()
	}
}

// staysValid checks that bin does not crash the instrumenter, and that if it is valid so is the result.
func staysValid(t *testing.T, bin []byte) (valid bool) {
	m, err := wasm.Parse(bin)
	if err != nil {
		return false
	}
	instrumented, err := m.Instrument(tuning(len(bin)%2 == 0))
	if err != nil {
		return false
	}
	// The last engine is the strictest judge that is built in.
	names := engine.Names()
	eng, err := engine.Named(names[len(names)-1])
	require.NoError(t, err)
	if eng.Validate(context.Background(), m.Bare()) != nil {
		return false
	}
	require.NoError(t, eng.Validate(context.Background(), instrumented), "%x", bin)
	return true
}

// smallModules are short, so that a change to one byte is likely to matter.
func smallModules() [][]byte {
	modules := [][]byte{everyKind().Bytes()}
	for seed := uint64(0); len(modules) < 6; seed++ {
		if bin := generate(seed).Bytes(); len(bin) < 1500 {
			modules = append(modules, bin)
		}
	}
	return modules
}

func TestDamagedModulesAreRefusedOrStayValid(t *testing.T) {
	random, valid := rand.New(rand.NewPCG(7, 8)), 0
	for _, original := range smallModules() {
		for range 300 {
			bin := bytes.Clone(original)
			for range 1 + random.IntN(2) {
				bin[random.IntN(len(bin))] = byte(random.IntN(1 + random.IntN(256)))
			}
			if staysValid(t, bin) {
				valid++
			}
		}
	}
	require.Greater(t, valid, 50)
}

func FuzzInstrument(f *testing.F) {
	for _, bin := range smallModules() {
		f.Add(bin)
	}
	f.Fuzz(func(t *testing.T, bin []byte) { staysValid(t, bin) })
}
