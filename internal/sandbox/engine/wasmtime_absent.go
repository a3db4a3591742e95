//go:build !wasmtime

package engine

import "errors"

func newWasmtime() (Engine, error) {
	return nil, errors.New("engine wasmtime is not built into this binary: " +
		"build it with `CGO_ENABLED=1 go build -tags wasmtime ./cmd/lamina`, which needs a C compiler, or use engine wazero")
}
