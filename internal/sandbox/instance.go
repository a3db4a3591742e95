package sandbox

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/lamina-run/lamina/internal/sandbox/engine"
	"github.com/lamina-run/lamina/internal/sandbox/pages"
	"github.com/lamina-run/lamina/internal/sandbox/wasi"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// minInitTimeout lets a plugin with a tight limit for its calls still start a language runtime.
const minInitTimeout = 2 * time.Second

// snapshot is a guest's state after initialisation.
type snapshot struct {
	memory  *pages.Image
	globals []uint64
	files   wasi.State
	session session
}

// instance is one copy of a guest. One invocation at a time has it.
type instance struct {
	plugin  *Plugin
	vm      engine.Instance
	system  *wasi.System
	session session
	running *invocation

	snapshot *snapshot
	private  bool // the snapshot is this instance's own
	view     *pages.View
	scratch  []uint64
	// altered says that a table, a segment or a reference has changed, which no snapshot holds.
	altered       bool
	tableElements int64
	idleSince     time.Time
}

// newInstance returns an instance in the state of a snapshot, or, given none, initialises one and
// takes its own.
func (p *Plugin) newInstance(ctx context.Context, from *snapshot, config wasi.Config) (*instance, *Error) {
	in := &instance{plugin: p, system: wasi.New(config), snapshot: from, tableElements: p.module.tableElements}
	var err error
	if in.vm, err = p.module.code.Instantiate(in.serve, p.limits.MemoryMB<<20); err != nil {
		return nil, fault(KindTrap, "could not be instantiated: %.200q", err)
	}
	if from == nil {
		if failure := in.initialise(ctx); failure != nil {
			in.close()
			failure.text += ", while initialising"
			return nil, failure
		}
	}
	if err := in.attach(); err != nil {
		in.close()
		return nil, mishap(KindHost, err, "could not be given its memory: %v", err)
	}
	return in, nil
}

// initialise may read mounts but not write them, since what it does is not repeated for each call.
func (in *instance) initialise(ctx context.Context) *Error {
	p := in.plugin
	in.session = p.convention.newSession()
	inv := p.newInvocation(ctx, Call{Log: p.log, ReadOnly: true})
	inv.timeout, inv.fuelLimit = max(inv.timeout, minInitTimeout), 0
	globals := make([]uint64, p.module.slots)
	_, failure := inv.within(ctx, in, func() ([]byte, error) {
		for _, export := range p.initializers {
			if err := inv.run(export); err != nil {
				return nil, err
			}
		}
		return nil, in.vm.Call(wasm.ExportSave, globals)
	})
	if failure == nil {
		in.snapshot = &snapshot{p.host.tracker.Capture(in.vm.Memory()), globals, in.system.Save(), in.session.clone()}
		in.private = true
	}
	return failure
}

func (in *instance) attach() (err error) {
	if err = in.vm.Resize(in.snapshot.memory.Size()); err != nil {
		return err
	}
	if in.view, err = in.snapshot.memory.Attach(in.vm.Memory()); err != nil {
		return err
	}
	return in.restoreState()
}

// restore puts the instance back to its snapshot. If it cannot, the instance must be closed.
func (in *instance) restore() bool {
	return !in.altered &&
		in.view.Restore(in.vm.Memory()) == nil &&
		in.vm.Resize(in.snapshot.memory.Size()) == nil &&
		in.restoreState() == nil
}

func (in *instance) restoreState() error {
	in.system.Restore(in.snapshot.files)
	in.session = in.snapshot.session.clone()
	in.scratch = append(in.scratch[:0], in.snapshot.globals...)
	return in.vm.Call(wasm.ExportRestore, in.scratch)
}

func (in *instance) close() {
	in.vm.Close()
	if in.private {
		in.snapshot.memory.Close()
	}
}

// serve is every import. Each checks the deadline, since fuel does not measure the host's work.
func (in *instance) serve(index int, stack []uint64) (err error) {
	defer func() {
		if r := recover(); r != nil {
			cause := fmt.Errorf("panic: %v", r)
			err = mishap(KindHost, cause, "called a host function that failed: %v", cause)
		}
	}()
	inv, imports := in.running, in.plugin.imports
	if e := inv.interrupted(); e != nil {
		return e
	}
	switch index - len(imports) {
	case wasm.HookRefuel:
		next, err := inv.refuel(int64(stack[0]))
		stack[0] = uint64(next)
		return err
	case wasm.HookGrow:
		stack[0], err = in.grow(uint32(stack[0]))
		return err
	case wasm.HookAlter:
		in.altered = true
		in.tableElements += int64(uint32(stack[0]))
		if limit := in.plugin.limits.TableElements; in.tableElements > int64(limit) {
			return tableError(limit)
		}
		return nil
	}
	return imports[index].call(inv, stack)
}

// grow is memory.grow. The host's limit ends the call, where a refusal would become whatever crash
// the guest's allocator makes of it. A lower maximum that the module declares is refused as usual.
func (in *instance) grow(delta uint32) (uint64, error) {
	have := int64(len(in.vm.Memory()) / wasm.PageSize)
	want := have + int64(delta)
	limit, declared := int64(in.plugin.limits.MemoryMB)<<20, int64(in.plugin.module.maxPages)
	switch {
	case want > declared && declared*wasm.PageSize <= limit:
		return math.MaxUint32, nil
	case want*wasm.PageSize > limit:
		return 0, memoryError(in.plugin.limits.MemoryMB)
	}
	if err := in.vm.Resize(int(want * wasm.PageSize)); err != nil {
		return 0, mishap(KindHost, err, "could not be given more memory: %v", err)
	}
	return uint64(have), nil
}

func memoryError(limit int) *Error {
	return fault(KindMemory, "needs more memory than limits.memory_mb (%d)", limit)
}

func tableError(limit int) *Error {
	return fault(KindTable, "needs larger tables than limits.table_elements (%d)", limit)
}
