package engine

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"strconv"
	"strings"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/experimental"

	"github.com/lamina-run/lamina/internal/sandbox/pages"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

const (
	// wazero itself lets a stack reach some 80 MB, outside any memory limit.
	wazeroStackLimit = 8 << 20
	// wazeroStackKept is the largest stack that an idle instance holds on to.
	wazeroStackKept = 256 << 10
)

type wazeroEngine struct{}

func (wazeroEngine) ID() string { return identify("github.com/tetratelabs/wazero") }

// Slice is short, because the garbage collector waits for guest code to return to Go.
func (wazeroEngine) Slice() int64 { return 1 << 20 }

func (wazeroEngine) Tuning() wasm.Tuning { return wasm.Tuning{} }

func (wazeroEngine) Validate(ctx context.Context, bin []byte) (err error) {
	defer recoverCompiler(&err)
	// wazero has no call that only validates, and its interpreter adds the least.
	rt := wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfigInterpreter())
	defer func() { _ = rt.Close(ctx) }()
	_, err = rt.CompileModule(ctx, bin)
	return err
}

func recoverCompiler(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("wazero cannot compile the module: %v", r)
	}
}

// wazeroModule has a runtime to itself, so that closing it frees everything.
type wazeroModule struct {
	runtime  wazero.Runtime
	cache    wazero.CompilationCache
	compiled wazero.CompiledModule
}

func compileWazero(ctx context.Context, bin []byte, imports []wasm.FuncType, dir string) (_ Module, err error) {
	m := &wazeroModule{}
	config := wazero.NewRuntimeConfig().WithDebugInfoEnabled(false)
	if dir != "" {
		if m.cache, err = wazero.NewCompilationCacheWithDir(dir); err != nil {
			return nil, err
		}
		config = config.WithCompilationCache(m.cache)
	}
	m.runtime = wazero.NewRuntimeWithConfig(ctx, config)
	defer func() {
		if err != nil {
			m.Close()
		}
	}()
	defer recoverCompiler(&err)
	host := m.runtime.NewHostModuleBuilder(wasm.ImportModule)
	for i, t := range imports {
		call := api.GoFunc(func(ctx context.Context, stack []uint64) {
			ctx.Value(instanceKey{}).(*wazeroInstance).serve(i, stack)
		})
		host.NewFunctionBuilder().WithGoFunction(call, wazeroTypes(t.Params), wazeroTypes(t.Results)).Export(strconv.Itoa(i))
	}
	if _, err = host.Instantiate(ctx); err != nil {
		return nil, err
	}
	m.compiled, err = m.runtime.CompileModule(experimental.WithCompilationWorkers(ctx, runtime.GOMAXPROCS(0)), bin)
	if err != nil {
		return nil, err
	}
	return m, nil
}

func wazeroTypes(types []wasm.ValType) []api.ValueType {
	out := make([]api.ValueType, len(types))
	for i, t := range types {
		out[i] = api.ValueType(t)
	}
	return out
}

func (m *wazeroModule) Close() {
	_ = m.runtime.Close(context.Background())
	if m.cache != nil {
		_ = m.cache.Close(context.Background())
	}
}

type instanceKey struct{}

type wazeroInstance struct {
	ctx     context.Context // only ever carries the instance to its imports
	host    Host
	module  api.Module
	fuel    api.MutableGlobal
	memory  wazeroMemory
	exports map[string]wazeroExport
	running wazeroExport
	failure error
}

// wazeroExport is a function and its native stack, which wazero shows only to reflection.
// Its interpreter has none, and a ceiling on depth instead.
type wazeroExport struct {
	api.Function
	stack reflect.Value
}

func (e wazeroExport) stackSize() int {
	if e.stack.Kind() != reflect.Slice {
		return 0
	}
	return e.stack.Len()
}

// wazeroMemory is wazero's allocator. wazero takes a memory's size from the slice that Reallocate
// returns, so answering a request to grow with a shorter slice shrinks the memory.
type wazeroMemory struct {
	region *pages.Region
	bytes  []byte
	size   int // what Reallocate is to return; -1 for what it is asked
}

func (m *wazeroMemory) Reallocate(size uint64) []byte {
	if m.size < 0 {
		m.size = int(size)
	}
	m.bytes = m.region.Bytes(m.size)
	return m.bytes
}

func (m *wazeroMemory) Free() {}

func (m *wazeroModule) Instantiate(host Host, maxMemory int) (Instance, error) {
	region, err := pages.Reserve(maxMemory)
	if err != nil {
		return nil, err
	}
	in := &wazeroInstance{host: host, memory: wazeroMemory{region: region, size: -1}, exports: map[string]wazeroExport{}}
	in.ctx = context.WithValue(context.Background(), instanceKey{}, in)
	allocator := experimental.MemoryAllocatorFunc(func(_, _ uint64) experimental.LinearMemory { return &in.memory })
	in.module, err = m.runtime.InstantiateModule(experimental.WithMemoryAllocator(in.ctx, allocator), m.compiled,
		wazero.NewModuleConfig().WithName("").WithStartFunctions())
	if err != nil {
		region.Free()
		return nil, err
	}
	in.fuel = in.module.ExportedGlobal(wasm.ExportFuel).(api.MutableGlobal)
	return in, nil
}

func (in *wazeroInstance) serve(index int, stack []uint64) {
	if in.running.stackSize() > wazeroStackLimit {
		in.failure = TrapStack
	} else {
		in.failure = in.host(index, stack)
	}
	if in.failure != nil {
		panic(in.failure) // wazero's way to unwind a guest
	}
}

func (in *wazeroInstance) Call(name string, stack []uint64) error {
	export, ok := in.exports[name]
	if !ok {
		if export.Function = in.module.ExportedFunction(name); export.Function == nil {
			return fmt.Errorf("no function %q is exported", name)
		}
		export.stack = reflect.Indirect(reflect.ValueOf(export.Function)).FieldByName("stack")
		in.exports[name] = export
	}
	in.running, in.failure = export, nil
	err := export.CallWithStack(in.ctx, stack)
	in.running = wazeroExport{}
	if export.stackSize() > wazeroStackKept {
		delete(in.exports, name)
	}
	switch {
	case in.failure != nil:
		return in.failure
	case err != nil:
		return wazeroTrap(err)
	}
	return nil
}

// wazeroTrap goes by the text, since wazero does not export its errors.
func wazeroTrap(err error) error {
	line, _, _ := strings.Cut(err.Error(), "\n")
	for _, trap := range []Trap{TrapStack, TrapMemory, TrapTable, TrapSignature, TrapOverflow, TrapDivide, TrapConversion, TrapUnreachable} {
		if strings.HasSuffix(line, string(trap)) {
			return trap
		}
	}
	return errors.New(line)
}

func (in *wazeroInstance) Fuel() int64     { return int64(in.fuel.Get()) }
func (in *wazeroInstance) SetFuel(n int64) { in.fuel.Set(uint64(n)) }
func (in *wazeroInstance) Memory() []byte  { return in.memory.bytes }

func (in *wazeroInstance) Resize(size int) error {
	if size == len(in.memory.bytes) {
		return nil
	}
	in.memory.size = size
	memory := in.module.Memory()
	if _, ok := memory.Grow(1); !ok || int(memory.Size()) != size {
		return fmt.Errorf("wazero did not resize a memory to %d bytes", size)
	}
	return nil
}

func (in *wazeroInstance) Close() {
	_ = in.module.Close(in.ctx)
	in.memory.region.Free()
}
