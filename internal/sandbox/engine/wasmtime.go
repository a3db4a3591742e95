//go:build wasmtime

package engine

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/bytecodealliance/wasmtime-go/v44"

	"github.com/lamina-run/lamina/internal/sandbox/pages"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

type wasmtimeEngine struct{}

func newWasmtime() (Engine, error) { return wasmtimeEngine{}, nil }

func (wasmtimeEngine) ID() string { return identify("github.com/bytecodealliance/wasmtime-go/v44") }

// Slice is long, because a return to Go is dear and C code does not hold up the garbage collector.
func (wasmtimeEngine) Slice() int64 { return 1 << 24 }

func (wasmtimeEngine) Tuning() wasm.Tuning { return wasm.Tuning{DirectJumps: true, ParkFloats: true} }

func configuredWasmtime() *wasmtime.Engine {
	config := wasmtime.NewConfig()
	// Package pages maps its own image over a memory, which must be plain anonymous pages.
	config.SetMemoryInitCOWSet(false)
	config.SetNativeUnwindInfo(false)
	return wasmtime.NewEngineWithConfig(config)
}

func (wasmtimeEngine) Validate(_ context.Context, bin []byte) error {
	engine := configuredWasmtime()
	defer engine.Close()
	return oneLine(wasmtime.ModuleValidate(engine, bin))
}

func oneLine(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(strings.Join(strings.Fields(err.Error()), " "))
}

type wasmtimeModule struct {
	engine  *wasmtime.Engine
	module  *wasmtime.Module
	imports []wasm.FuncType
}

const wasmtimeNativeFile = "wasmtime.code"

func (wasmtimeEngine) Compile(_ context.Context, bin []byte, imports []wasm.FuncType, dir string) (Module, error) {
	return newWasmtimeModule(imports, func(m *wasmtimeModule) (err error) {
		if m.module, err = wasmtime.NewModule(m.engine, bin); err != nil || dir == "" {
			return err
		}
		native, err := m.module.Serialize()
		if err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(dir, wasmtimeNativeFile), native, 0o600)
	})
}

func (wasmtimeEngine) Reload(_ context.Context, imports []wasm.FuncType, dir string) (Module, error) {
	return newWasmtimeModule(imports, func(m *wasmtimeModule) error {
		native, err := os.ReadFile(filepath.Join(dir, wasmtimeNativeFile))
		if err == nil {
			m.module, err = wasmtime.NewModuleDeserialize(m.engine, native)
		}
		return err
	})
}

func newWasmtimeModule(imports []wasm.FuncType, load func(*wasmtimeModule) error) (Module, error) {
	m := &wasmtimeModule{engine: configuredWasmtime(), imports: imports}
	if err := load(m); err != nil {
		m.Close()
		return nil, oneLine(err)
	}
	return m, nil
}

func (m *wasmtimeModule) Close() {
	if m.module != nil {
		m.module.Close()
	}
	m.engine.Close()
}

// wasmtimeInstance cannot shrink its memory, so it fences off what the guest is not to see. Loads and
// stores rely on page faults there, and the instrumenter checks bulk operations itself.
type wasmtimeInstance struct {
	store    *wasmtime.Store
	instance *wasmtime.Instance
	memory   *wasmtime.Memory
	fuel     *wasmtime.Global
	whole    []byte // all that Wasmtime has grown to
	size     int
	exports  map[string]wasmtimeExport
	failure  error
}

type wasmtimeExport struct {
	*wasmtime.Func
	params []wasmtime.ValKind
}

func (m *wasmtimeModule) Instantiate(host Host, _ int) (Instance, error) {
	in := &wasmtimeInstance{store: wasmtime.NewStore(m.engine), exports: map[string]wasmtimeExport{}}
	imports := make([]wasmtime.AsExtern, len(m.imports))
	for i, t := range m.imports {
		imports[i] = in.bind(host, i, t)
	}
	var err error
	if in.instance, err = wasmtime.NewInstance(in.store, m.module, imports); err != nil {
		in.Close()
		return nil, oneLine(err)
	}
	in.memory = in.instance.GetExport(in.store, wasm.ExportMemory).Memory()
	in.fuel = in.instance.GetExport(in.store, wasm.ExportFuel).Global()
	in.whole = in.memory.UnsafeData(in.store)
	in.size = len(in.whole)
	return in, nil
}

func (in *wasmtimeInstance) bind(host Host, index int, t wasm.FuncType) *wasmtime.Func {
	stack := make([]uint64, max(len(t.Params), len(t.Results)))
	results := make([]wasmtime.Val, len(t.Results))
	signature := wasmtime.NewFuncType(wasmtimeTypes(t.Params), wasmtimeTypes(t.Results))
	return wasmtime.NewFunc(in.store, signature, func(_ *wasmtime.Caller, args []wasmtime.Val) ([]wasmtime.Val, *wasmtime.Trap) {
		for i, arg := range args {
			stack[i] = toBits(arg.Get())
		}
		if in.failure = host(index, stack); in.failure != nil {
			return nil, wasmtime.NewTrap("stopped by the host")
		}
		for i, result := range t.Results {
			results[i] = fromBits(wasmtimeKind(result), stack[i])
		}
		return results, nil
	})
}

func wasmtimeKind(t wasm.ValType) wasmtime.ValKind {
	switch t {
	case wasm.I32:
		return wasmtime.KindI32
	case wasm.F32:
		return wasmtime.KindF32
	case wasm.F64:
		return wasmtime.KindF64
	}
	return wasmtime.KindI64
}

func wasmtimeTypes(types []wasm.ValType) []*wasmtime.ValType {
	out := make([]*wasmtime.ValType, len(types))
	for i, t := range types {
		out[i] = wasmtime.NewValType(wasmtimeKind(t))
	}
	return out
}

func toBits(value any) uint64 {
	switch v := value.(type) {
	case int32:
		return uint64(uint32(v))
	case int64:
		return uint64(v)
	case float32:
		return uint64(math.Float32bits(v))
	case float64:
		return math.Float64bits(v)
	}
	return 0
}

func fromBits(kind wasmtime.ValKind, bits uint64) wasmtime.Val {
	switch kind {
	case wasmtime.KindI32:
		return wasmtime.ValI32(int32(bits))
	case wasmtime.KindF32:
		return wasmtime.ValF32(math.Float32frombits(uint32(bits)))
	case wasmtime.KindF64:
		return wasmtime.ValF64(math.Float64frombits(bits))
	}
	return wasmtime.ValI64(int64(bits))
}

func (in *wasmtimeInstance) Call(name string, stack []uint64) error {
	export, ok := in.exports[name]
	if !ok {
		if export.Func = in.instance.GetFunc(in.store, name); export.Func == nil {
			return fmt.Errorf("no function %q is exported", name)
		}
		for _, t := range export.Type(in.store).Params() {
			export.params = append(export.params, t.Kind())
		}
		in.exports[name] = export
	}
	args := make([]any, len(export.params))
	for i, kind := range export.params {
		args[i] = fromBits(kind, stack[i])
	}
	in.failure = nil
	result, err := in.callOnFreshStack(export, args)
	switch {
	case in.failure != nil:
		return in.failure
	case err != nil:
		return wasmtimeTrap(err)
	}
	if values, ok := result.([]wasmtime.Val); ok {
		for i, v := range values {
			stack[i] = toBits(v.Get())
		}
	} else if result != nil {
		stack[0] = toBits(result)
	}
	return nil
}

// callOnFreshStack keeps nested guests from piling up on one thread's stack, whose end Wasmtime does
// not know. A goroutine inside a guest's import is tied to its thread, so a new one gets another.
func (in *wasmtimeInstance) callOnFreshStack(export wasmtimeExport, args []any) (result any, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() {
			if r := recover(); r != nil {
				err = fmt.Errorf("wasmtime: %v", r)
			}
		}()
		result, err = export.Call(in.store, args...)
	}()
	<-done
	return result, err
}

func wasmtimeTrap(err error) error {
	trap, ok := errors.AsType[*wasmtime.Trap](err)
	if !ok {
		return oneLine(err)
	}
	defer trap.Close()
	if code := trap.Code(); code != nil {
		switch *code {
		case wasmtime.StackOverflow:
			return TrapStack
		case wasmtime.MemoryOutOfBounds:
			return TrapMemory
		case wasmtime.TableOutOfBounds, wasmtime.IndirectCallToNull:
			return TrapTable
		case wasmtime.BadSignature:
			return TrapSignature
		case wasmtime.IntegerOverflow:
			return TrapOverflow
		case wasmtime.IntegerDivisionByZero:
			return TrapDivide
		case wasmtime.BadConversionToInteger:
			return TrapConversion
		case wasmtime.UnreachableCodeReached:
			return TrapUnreachable
		}
	}
	return oneLine(err)
}

func (in *wasmtimeInstance) Fuel() int64 { return in.fuel.Get(in.store).I64() }

func (in *wasmtimeInstance) SetFuel(n int64) {
	_ = in.fuel.Set(in.store, wasmtime.ValI64(n)) // fails only for another type of global
}

func (in *wasmtimeInstance) Memory() []byte { return in.whole[:in.size:in.size] }

func (in *wasmtimeInstance) Resize(size int) error {
	if size < in.size {
		if err := pages.Fence(in.whole[size:in.size], true); err != nil {
			return err
		}
	} else if reopened := in.whole[in.size:min(size, len(in.whole))]; len(reopened) > 0 {
		if err := pages.Fence(reopened, false); err != nil {
			return err
		}
	}
	if size > len(in.whole) {
		if _, err := in.memory.Grow(in.store, uint64((size-len(in.whole))/wasm.PageSize)); err != nil {
			return oneLine(err)
		}
		in.whole = in.memory.UnsafeData(in.store)
	}
	in.size = size
	return nil
}

func (in *wasmtimeInstance) Close() { in.store.Close() }
