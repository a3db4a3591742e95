//go:build !wasmtime

package sandbox

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

func plainWasmtime(t testing.TB, _ []byte) caller {
	t.Fatal("wasmtime is not built in")
	return nil
}

func TestAnEngineThatIsNotBuiltInSaysHowToGetIt(t *testing.T) {
	r := rig{t, EngineWasmtime}
	_, err := r.tryLoad(r.host(Options{}), wasmtest.Plugin(echo).Bytes(), Spec{})
	require.ErrorContains(t, err, "go build -tags wasmtime")
	require.Equal(t, []string{EngineWazero}, Engines())
}
