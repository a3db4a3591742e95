package sandbox

import (
	"bytes"
	"context"
	"crypto/rand"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

// plainWazero runs a module as it is, on wazero as its documentation would have a host do.
type plainWazero struct {
	runtime        wazero.Runtime
	compiled       wazero.CompiledModule
	request, reply []byte
}

func newPlainWazero(t testing.TB, bin []byte, closeOnContextDone bool) *plainWazero {
	ctx := context.Background()
	cache, err := wazero.NewCompilationCacheWithDir(filepath.Join(wasmtest.CacheDir(t), "plain"))
	require.NoError(t, err)
	w := &plainWazero{runtime: wazero.NewRuntimeWithConfig(ctx,
		wazero.NewRuntimeConfig().WithCloseOnContextDone(closeOnContextDone).WithCompilationCache(cache))}
	t.Cleanup(func() {
		require.NoError(t, w.runtime.Close(ctx))
		require.NoError(t, cache.Close(ctx))
	})
	wasi_snapshot_preview1.MustInstantiate(ctx, w.runtime)
	two := []api.ValueType{api.ValueTypeI32, api.ValueTypeI32}
	onSpan := func(use func([]byte) int) api.GoModuleFunc {
		return func(_ context.Context, m api.Module, stack []uint64) {
			span, _ := m.Memory().Read(uint32(stack[0]), uint32(stack[1]))
			stack[0] = uint64(use(span))
		}
	}
	_, err = w.runtime.NewHostModuleBuilder(abiModule).
		NewFunctionBuilder().WithGoModuleFunction(onSpan(func(b []byte) int { return copy(b, w.request) }), two, two[:1]).Export("read").
		NewFunctionBuilder().WithGoModuleFunction(onSpan(func([]byte) int { return 0 }), two, two[:1]).Export("call").
		NewFunctionBuilder().WithGoModuleFunction(onSpan(func(b []byte) int { w.reply = bytes.Clone(b); return 0 }), two, nil).Export("reply").
		Instantiate(ctx)
	require.NoError(t, err)
	w.compiled, err = w.runtime.CompileModule(ctx, bin)
	require.NoError(t, err)
	return w
}

func (w *plainWazero) instantiate(ctx context.Context) (api.Module, error) {
	return w.runtime.InstantiateModule(ctx, w.compiled, wazero.NewModuleConfig().WithName("").
		WithStartFunctions(exportInitialize).WithSysWalltime().WithSysNanotime().WithRandSource(rand.Reader))
}

func (w *plainWazero) call(ctx context.Context, handle api.Function, request []byte) ([]byte, error) {
	w.request = request
	_, err := handle.Call(ctx, uint64(len(request)))
	return w.reply, err
}

func (w *plainWazero) fresh(request []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	m, err := w.instantiate(ctx)
	if err != nil {
		return nil, err
	}
	defer func() { _ = m.Close(ctx) }()
	return w.call(ctx, m.ExportedFunction(exportHandle), request)
}

func (w *plainWazero) reused(t testing.TB) caller {
	m, err := w.instantiate(context.Background())
	require.NoError(t, err)
	handle := m.ExportedFunction(exportHandle)
	return func(request []byte) ([]byte, error) {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		return w.call(ctx, handle, request)
	}
}

// unmetered runs the original module on one instance, with nothing to stop it.
func unmetered(t testing.TB, engine string, bin []byte) caller {
	if engine == EngineWasmtime {
		return plainWasmtime(t, bin)
	}
	return newPlainWazero(t, bin, false).reused(t)
}
