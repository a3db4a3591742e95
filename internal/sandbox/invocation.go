package sandbox

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/lamina-run/lamina/internal/sandbox/engine"
	"github.com/lamina-run/lamina/internal/sandbox/wasi"
)

// invocation is one entry into a guest, and the meters that it runs against.
type invocation struct {
	plugin     *Plugin
	call       Call
	describing bool
	parent     *invocation // the one whose host call started this, if any
	depth      int

	instance *instance
	ctx      context.Context
	timeout  time.Duration
	deadline time.Time
	ownClock bool // the deadline is the plugin's, and not a caller's shorter one

	fuelLimit int64 // 0 for none
	granted   int64 // fuel handed to the guest so far
	drawn     int64 // fuel taken from the call's Budget
	owed      int64 // fuel for the host's work that is not yet off the guest's counter
	hostCalls int
	logged    int

	declined *Declined
	exited   bool // the guest's runtime has ended, so it cannot be entered again
}

type invocationKey struct{}

func (p *Plugin) newInvocation(ctx context.Context, call Call) *invocation {
	inv := &invocation{plugin: p, call: call, timeout: p.limits.Timeout, fuelLimit: p.limits.Fuel}
	if inv.parent, _ = ctx.Value(invocationKey{}).(*invocation); inv.parent != nil {
		inv.depth = inv.parent.depth + 1
	}
	return inv
}

// within runs work, which enters the guest, on an instance and under the limits.
func (inv *invocation) within(ctx context.Context, in *instance, work func() ([]byte, error)) (Result, *Error) {
	own := time.Now().Add(inv.timeout)
	ctx, cancel := context.WithDeadline(ctx, own)
	defer cancel()
	inv.deadline, _ = ctx.Deadline()
	inv.instance, inv.ctx, inv.ownClock = in, ctx, inv.deadline.Equal(own)

	in.running = inv
	in.system.Begin(ctx, wasi.Call{Stdin: inv.call.Request, Console: inv, ReadOnly: inv.call.ReadOnly})
	defer func() {
		in.session.end()
		in.system.End()
		in.running = nil
	}()
	in.vm.SetFuel(inv.nextSlice(0))
	reply, err := work()

	result := Result{Fuel: inv.granted - in.vm.Fuel() + inv.owed, MemoryBytes: in.memoryBytes()}
	if _, trapped := errors.AsType[engine.Trap](err); trapped {
		// A loop may have kept the counter in a register, so what is left of the slice is not known.
		result.Fuel = max(result.Fuel, inv.granted)
	}
	if inv.fuelLimit > 0 {
		result.Fuel = min(result.Fuel, inv.fuelLimit) // the charge that went over bought nothing
	}
	if budget := inv.call.Budget; budget != nil {
		result.Fuel = min(result.Fuel, inv.drawn)
		budget.ReturnFuel(inv.drawn - result.Fuel)
	}
	if err != nil {
		return result, inv.explain(err)
	}
	result.Reply, result.Declined = reply, inv.declined
	return result, nil
}

// run calls one of the guest's exports.
func (inv *invocation) run(export string, args ...uint64) error {
	return inv.instance.vm.Call(export, args)
}

func (inv *invocation) explain(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if exit, ok := errors.AsType[wasi.Exit](err); ok {
		return exitError(exit)
	}
	trap, trapped := errors.AsType[engine.Trap](err)
	switch {
	case trap == engine.TrapStack:
		return fault(KindStack, "overflowed its call stack")
	case trapped:
		e := fault(KindTrap, "trapped: %s", trap)
		e.logged = inv.logged > 0
		return e
	case errors.Is(err, wasi.ErrBadPointer):
		return badPointer()
	}
	if e := inv.interrupted(); e != nil {
		return e
	}
	return fault(KindTrap, "failed in the engine: %.200q", err)
}

func exitError(status wasi.Exit) *Error {
	e := fault(KindExit, "exited with status %d", uint32(status))
	e.ExitCode, e.logged = uint32(status), true
	return e
}

func badPointer() *Error {
	return fault(KindBadPointer, "passed the host a pointer outside its memory")
}

// interrupted reads the clock itself, since a context's timer cannot fire while guests hold every thread.
func (inv *invocation) interrupted() *Error {
	err := inv.ctx.Err()
	switch {
	case errors.Is(err, context.Canceled):
		return stopped(err)
	case err == nil && time.Until(inv.deadline) > 0:
		return nil
	case !inv.ownClock:
		return stopped(context.DeadlineExceeded)
	}
	e := fault(KindTimeout, "ran past limits.timeout_ms (%d)", inv.timeout.Milliseconds())
	e.cause = context.DeadlineExceeded
	return e
}

// stopped is the Error for the end of a caller's context.
func stopped(err error) *Error {
	if errors.Is(err, context.DeadlineExceeded) {
		return mishap(KindTimeout, err, "ran past its caller's deadline, which came before limits.timeout_ms")
	}
	return mishap(KindCancelled, err, "was cancelled")
}

// nextSlice returns the fuel that the guest may use next, which is negative if the budget cannot cover what it has used.
func (inv *invocation) nextSlice(used int64) int64 {
	slice := inv.instance.unit.module.slice
	if inv.fuelLimit > 0 {
		slice = min(slice, inv.fuelLimit-used)
	}
	if budget := inv.call.Budget; budget != nil {
		inv.drawn += budget.DrawFuel(used-inv.drawn, used+slice-inv.drawn)
		slice = inv.drawn - used
	}
	if slice >= 0 {
		inv.granted = used + slice
	}
	return slice
}

// refuel takes the guest's overdrawn counter, and returns its next value.
func (inv *invocation) refuel(counter int64) (int64, error) {
	used := inv.granted - counter
	if inv.fuelLimit > 0 && used > inv.fuelLimit {
		return 0, fault(KindFuel, "used up limits.fuel (%d)", inv.fuelLimit)
	}
	slice := inv.nextSlice(used)
	if slice < 0 {
		return 0, mishap(KindFuelBudget, nil, "used up its caller's budget of fuel")
	}
	return slice, nil
}

// settleAt is how much a guest may owe, since reaching its counter is dear on Wasmtime.
const settleAt = 1 << 12

// charge takes fuel for work that the host does in a guest's stead.
func (inv *invocation) charge(fuel int64) error {
	if inv.owed += fuel; inv.owed < settleAt {
		return nil
	}
	return inv.settle()
}

func (inv *invocation) settle() error {
	vm := inv.instance.vm
	counter := vm.Fuel() - inv.owed
	if counter < 0 {
		var err error
		if counter, err = inv.refuel(counter); err != nil {
			return err
		}
	}
	vm.SetFuel(counter)
	inv.owed = 0
	return nil
}

// span returns a range of the guest's memory, which is valid until the guest runs again.
func (inv *invocation) span(at, size uint32) ([]byte, error) {
	memory := inv.instance.vm.Memory()
	end := uint64(at) + uint64(size)
	if end > uint64(len(memory)) {
		return nil, badPointer()
	}
	return memory[at:end:end], nil
}

func (inv *invocation) checkOutput(size int) error {
	if limit := inv.plugin.limits.OutputBytes; size > limit {
		return fault(KindOutput, "wrote more than limits.output_bytes (%d)", limit)
	}
	return nil
}

// Print implements wasi.Console.
func (inv *invocation) Print(stream wasi.Stream, text []byte) error {
	return inv.instance.session.print(inv, stream, text)
}

// log passes on as much of text as the limit leaves room for.
func (inv *invocation) log(stream wasi.Stream, text []byte) error {
	limit := inv.plugin.limits.LogBytes
	fits := text[:min(len(text), limit-inv.logged)]
	inv.logged += len(fits)
	if inv.call.Log != nil && len(fits) > 0 {
		inv.call.Log(string(stream), bytes.Clone(fits))
	}
	if len(fits) < len(text) {
		return fault(KindLog, "printed more than limits.log_bytes (%d)", limit)
	}
	return nil
}

// callHost hands a frame to Call.OnCall.
func (inv *invocation) callHost(frame []byte) (answer []byte, err error) {
	err = inv.onHost(inv.call.OnCall != nil, func(ctx context.Context) (err error) {
		answer, err = inv.call.OnCall(ctx, frame)
		return err
	})
	return answer, err
}

// onHost counts and runs one of the caller's callbacks.
func (inv *invocation) onHost(allowed bool, callback func(context.Context) error) error {
	if !allowed {
		return fault(KindHostCalls, "called the host where no calls are allowed")
	}
	if inv.hostCalls++; inv.hostCalls > inv.plugin.limits.HostCalls {
		return fault(KindHostCalls, "made more than limits.host_calls (%d)", inv.plugin.limits.HostCalls)
	}
	err := callback(context.WithValue(inv.ctx, invocationKey{}, inv))
	if e := inv.interrupted(); e != nil {
		// The time went on the host's side, which may be slow for this caller alone.
		e.excused, e.cause = true, errors.Join(e.cause, err)
		return e
	}
	if err != nil {
		return mishap(KindHost, err, "made a host call that failed: %v", err)
	}
	return nil
}
