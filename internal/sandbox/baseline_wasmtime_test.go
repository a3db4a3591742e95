//go:build wasmtime

package sandbox

import (
	"bytes"
	"testing"

	"github.com/bytecodealliance/wasmtime-go/v44"
	"github.com/stretchr/testify/require"
)

func plainWasmtime(t testing.TB, bin []byte) caller {
	engine := wasmtime.NewEngine()
	store, linker := wasmtime.NewStore(engine), wasmtime.NewLinker(engine)
	t.Cleanup(store.Close)
	store.SetWasi(wasmtime.NewWasiConfig())
	require.NoError(t, linker.DefineWasi())
	var request, reply []byte
	span := func(c *wasmtime.Caller, at, size int32) []byte {
		return c.GetExport("memory").Memory().UnsafeData(c)[at : at+size]
	}
	require.NoError(t, linker.FuncWrap(abiModule, "read", func(c *wasmtime.Caller, at, size int32) int32 { return int32(copy(span(c, at, size), request)) }))
	require.NoError(t, linker.FuncWrap(abiModule, "call", func(_, _ int32) int32 { return 0 }))
	require.NoError(t, linker.FuncWrap(abiModule, "reply", func(c *wasmtime.Caller, at, size int32) { reply = bytes.Clone(span(c, at, size)) }))
	module, err := wasmtime.NewModule(engine, bin)
	require.NoError(t, err)
	instance, err := linker.Instantiate(store, module)
	require.NoError(t, err)
	if initialize := instance.GetFunc(store, exportInitialize); initialize != nil {
		_, err = initialize.Call(store)
		require.NoError(t, err)
	}
	handle := instance.GetFunc(store, exportHandle)
	return func(frame []byte) ([]byte, error) {
		request = frame
		_, err := handle.Call(store, len(frame))
		return reply, err
	}
}

func TestBothEnginesAreBuiltIn(t *testing.T) {
	require.Equal(t, []string{EngineWazero, EngineWasmtime}, Engines())
}
