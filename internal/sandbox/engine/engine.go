// Package engine hides the difference between WebAssembly engines. An engine only runs modules that
// package wasm has instrumented: metering, limits and WASI are built above it, once.
package engine

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// Engine compiles modules.
type Engine interface {
	// ID changes whenever code compiled earlier may no longer be used.
	ID() string
	// Slice is how much fuel a guest may burn before it returns to Go.
	Slice() int64
	// Tuning is the argument of Instrument that this engine runs fastest.
	Tuning() wasm.Tuning
	// Validate checks a module that is not instrumented.
	Validate(ctx context.Context, bin []byte) error
	// Compile compiles an instrumented module with the given imports. Unless dir is "", it is an
	// empty folder in which the engine leaves what Reload needs.
	Compile(ctx context.Context, bin []byte, imports []wasm.FuncType, dir string) (Module, error)
	// Reload returns the module that Compile left in dir. It trusts the native code there.
	Reload(ctx context.Context, imports []wasm.FuncType, dir string) (Module, error)
}

// Module is compiled code. It is safe for concurrent use.
type Module interface {
	// Instantiate runs no guest code. The memory will never be resized beyond maxMemory bytes.
	Instantiate(host Host, maxMemory int) (Instance, error)
	// Close follows the closing of all instances.
	Close()
}

// Host serves an instance's imports by index. Arguments arrive in stack and results replace them.
// An error unwinds the guest, and Call returns it as it is.
type Host func(index int, stack []uint64) error

// Instance is one copy of a module's state, for one goroutine at a time.
type Instance interface {
	// Call runs an export. Arguments are taken from stack, and results replace them.
	Call(name string, stack []uint64) error
	// Fuel reads the fuel counter.
	Fuel() int64
	// SetFuel sets the fuel counter.
	SetFuel(int64)
	// Memory is valid until the next Resize.
	Memory() []byte
	// Resize grows or shrinks the memory. Bytes that are cut off must have been zeroed.
	Resize(size int) error
	Close()
}

// Trap is a fault in guest code, worded alike by every engine.
type Trap string

// The traps.
const (
	TrapStack       Trap = "stack overflow"
	TrapMemory      Trap = "out of bounds memory access"
	TrapTable       Trap = "invalid table access"
	TrapSignature   Trap = "indirect call type mismatch"
	TrapOverflow    Trap = "integer overflow"
	TrapDivide      Trap = "integer divide by zero"
	TrapConversion  Trap = "invalid conversion to integer"
	TrapUnreachable Trap = "unreachable"
)

func (t Trap) Error() string { return string(t) }

// Names lists the engines that are built in.
func Names() []string {
	if _, err := newWasmtime(); err != nil {
		return []string{"wazero"}
	}
	return []string{"wazero", "wasmtime"}
}

// Named returns an engine, and wazero for "".
func Named(name string) (Engine, error) {
	switch name {
	case "", "wazero":
		return wazeroEngine{}, nil
	case "wasmtime":
		return newWasmtime()
	}
	return nil, fmt.Errorf("unknown engine %q: use wazero or wasmtime", name)
}

// identify names an engine's library as this binary links it. Both libraries check their own
// version when they read native code, so a binary with no build information is still safe.
func identify(module string) string {
	id := []string{module, runtime.GOOS, runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, dep := range info.Deps {
			if dep.Path == module {
				id = append(id, dep.Version)
			}
		}
	}
	return strings.Join(id, " ")
}
