package engine

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/sandbox/wasm"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// compiled leaves a module in a new folder. Its export "answer" returns 42 by way of a table, a global and data.
func compiled(t *testing.T, eng Engine) (imports []wasm.FuncType, dir string) {
	m, err := wasm.Parse(wasmtest.Module{
		Pages: 1, Data: "\x28", Table: 1, Elems: []string{"load"}, Globals: []wasmtest.Global{{Type: "i", Init: "i32.const 2"}},
		Funcs: []wasmtest.Func{
			{Name: "load", Sig: ":i", Body: "i32.const 0 i32.load"},
			{Name: "answer", Sig: ":i", Body: "i32.const 0 call_indirect 0 0 global.get 0 i32.add"},
		},
	}.Bytes())
	require.NoError(t, err)
	bin, err := m.Instrument(eng.Tuning())
	require.NoError(t, err)
	dir = t.TempDir()
	code, err := eng.Compile(t.Context(), bin, m.HostTypes(), dir)
	require.NoError(t, err)
	code.Close()
	return m.HostTypes(), dir
}

func TestReloadedCodeRuns(t *testing.T) {
	for _, name := range Names() {
		eng, err := Named(name)
		require.NoError(t, err)
		imports, dir := compiled(t, eng)
		code, err := eng.Reload(t.Context(), imports, dir)
		require.NoError(t, err)
		vm, err := code.Instantiate(nil, wasm.PageSize)
		require.NoError(t, err)
		vm.SetFuel(1000)
		stack := []uint64{0}
		require.NoError(t, vm.Call("answer", stack))
		require.EqualValues(t, 42, uint32(stack[0]))
		require.Less(t, vm.Fuel(), int64(1000))
		vm.Close()
		code.Close()
	}
}

func TestWazeroNeverRunsTheHollowModule(t *testing.T) {
	for name, spoil := range map[string]func(file string) error{
		"another CPU's key": func(file string) error { return os.Rename(file, file+"0") },
		"no native code":    os.Remove,
		"another version": func(file string) error {
			content, err := os.ReadFile(file)
			if err != nil {
				return err
			}
			content[len("WAZEVO")+1]++
			return os.WriteFile(file, content, 0o600)
		},
	} {
		imports, dir := compiled(t, wazeroEngine{})
		file, _ := onlyFile(filepath.Join(dir, wazeroNativeDir))
		if file == "" {
			t.Skip("wazero has no compiler for this machine")
		}
		require.NoError(t, spoil(file))
		_, err := wazeroEngine{}.Reload(t.Context(), imports, dir)
		require.ErrorIs(t, err, errStaleCode, name)
	}
}
