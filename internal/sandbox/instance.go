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

const maxInitializerArgs = 2

// snapshot is a guest's state after initialisation.
type snapshot struct {
	cores   []coreImage
	files   wasi.State
	session session
}

type coreImage struct {
	memory  *pages.Image
	globals []uint64
}

func (s *snapshot) close() {
	for _, c := range s.cores {
		c.memory.Close()
	}
}

// core is an instance's copy of one unit.
type core struct {
	unit *unit
	vm   engine.Instance
	view *pages.View
}

// instance is one copy of a guest. One invocation at a time has it.
type instance struct {
	// core is the one whose code is running, which between calls is the main module's.
	*core
	cores   []*core
	plugin  *Plugin
	system  *wasi.System
	session session
	running *invocation

	snapshot *snapshot
	private  bool // the snapshot is this instance's own
	scratch  []uint64
	// altered says that a table, a segment or a reference has changed, which no snapshot holds.
	altered       bool
	tableElements int64
	idleSince     time.Time
}

// newInstance returns an instance in the state of a snapshot, or, given none, initialises one and
// takes its own.
func (p *Plugin) newInstance(ctx context.Context, from *snapshot, config wasi.Config) (*instance, *Error) {
	in := &instance{plugin: p, system: wasi.New(config), snapshot: from}
	for _, u := range p.units {
		vm, err := u.module.code.Instantiate(in.serve, p.limits.MemoryMB<<20)
		if err != nil {
			in.close()
			return nil, fault(KindTrap, "could not be instantiated: %.200q", err)
		}
		in.core = &core{unit: u, vm: vm}
		in.cores = append(in.cores, in.core)
		in.tableElements += u.module.tableElements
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
	images := make([]coreImage, len(in.cores))
	_, failure := inv.within(ctx, in, func() ([]byte, error) {
		for _, c := range in.cores {
			for _, export := range c.unit.initializers {
				if err := in.callCore(c, export, make([]uint64, maxInitializerArgs)); err != nil {
					return nil, err
				}
			}
		}
		for i, c := range in.cores {
			images[i].globals = make([]uint64, c.unit.module.slots)
			if err := c.vm.Call(wasm.ExportSave, images[i].globals); err != nil {
				return nil, err
			}
		}
		return nil, nil
	})
	if failure != nil {
		return failure
	}
	for i, c := range in.cores {
		images[i].memory = p.host.tracker.Capture(c.vm.Memory())
	}
	in.snapshot, in.private = &snapshot{images, in.system.Save(), in.session.clone()}, true
	return nil
}

// callCore runs an export of any of the instance's modules, which has the fuel counter meanwhile.
func (in *instance) callCore(callee *core, export string, stack []uint64) error {
	caller := in.core
	callee.vm.SetFuel(caller.vm.Fuel())
	in.core = callee
	defer func() {
		in.core = caller
		caller.vm.SetFuel(callee.vm.Fuel())
	}()
	return callee.vm.Call(export, stack)
}

func (in *instance) attach() (err error) {
	for i, c := range in.cores {
		image := in.snapshot.cores[i].memory
		if err = c.vm.Resize(image.Size()); err != nil {
			return err
		}
		if c.view, err = image.Attach(c.vm.Memory()); err != nil {
			return err
		}
	}
	return in.restoreState()
}

// restore puts the instance back to its snapshot. If it cannot, the instance must be closed.
func (in *instance) restore() bool {
	if in.altered {
		return false
	}
	for i, c := range in.cores {
		if c.view.Restore(c.vm.Memory()) != nil || c.vm.Resize(in.snapshot.cores[i].memory.Size()) != nil {
			return false
		}
	}
	return in.restoreState() == nil
}

func (in *instance) restoreState() error {
	in.system.Restore(in.snapshot.files)
	in.session = in.snapshot.session.clone()
	for i, c := range in.cores {
		in.scratch = append(in.scratch[:0], in.snapshot.cores[i].globals...)
		if err := c.vm.Call(wasm.ExportRestore, in.scratch); err != nil {
			return err
		}
	}
	return nil
}

func (in *instance) close() {
	for _, c := range in.cores {
		c.vm.Close()
	}
	if in.private {
		in.snapshot.close()
	}
}

// memoryBytes is all that counts against limits.memory_mb.
func (in *instance) memoryBytes() int64 {
	total := in.session.held()
	for _, c := range in.cores {
		total += int64(len(c.vm.Memory()))
	}
	return total
}

// admit checks that one of the guest's memories may grow by more bytes, to size.
func (in *instance) admit(more, size int64) error {
	if failure := in.plugin.checkMemory(in.memoryBytes()+more, size); failure != nil {
		return failure
	}
	return nil
}

func (p *Plugin) checkMemory(total, largest int64) *Error {
	switch {
	case total > int64(p.limits.MemoryMB)<<20:
		return fault(KindMemory, "needs more memory than limits.memory_mb (%d)", p.limits.MemoryMB)
	case p.maxPages > 0 && largest > int64(p.maxPages)*wasm.PageSize:
		return fault(KindMemory, "needs more memory than its manifest's memory.max_pages (%d)", p.maxPages)
	}
	return nil
}

// serve is every import. Each checks the deadline, since fuel does not measure the host's work.
func (in *instance) serve(index int, stack []uint64) (err error) {
	defer func() {
		if r := recover(); r != nil {
			cause := fmt.Errorf("panic: %v", r)
			err = mishap(KindHost, cause, "called a host function that failed: %v", cause)
		}
	}()
	inv, imports := in.running, in.unit.imports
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
	limit, declared := int64(in.plugin.limits.MemoryMB)<<20, int64(in.unit.module.maxPages)
	if want > declared && declared*wasm.PageSize <= limit {
		return math.MaxUint32, nil
	}
	if err := in.admit(int64(delta)*wasm.PageSize, want*wasm.PageSize); err != nil {
		return 0, err
	}
	if err := in.vm.Resize(int(want * wasm.PageSize)); err != nil {
		return 0, mishap(KindHost, err, "could not be given more memory: %v", err)
	}
	return uint64(have), nil
}

func tableError(limit int) *Error {
	return fault(KindTable, "needs larger tables than limits.table_elements (%d)", limit)
}
