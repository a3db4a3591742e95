package engine

import (
	"context"
	"slices"
	"time"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/trace"
)

// activation is one run of one node.
type activation struct {
	*walk
	node    *stack.Node
	where   trace.Where
	in      *state
	attempt int
	caller  *gateway.Caller
}

// activate runs a node and records it. It returns the state after it, and the
// target of its branch_to, which a layer that is being retried may not set.
func (w *walk) activate(ctx context.Context, n *stack.Node, in *state, attempt int, mayBranch bool) (*state, *stack.Node) {
	r, bound := w.run, w.run.generation.Layer(n)
	if n.Sub == nil {
		r.slots <- struct{}{}
		defer func() { <-r.slots }()
	}
	if n.Stage == stack.Identity && !bound.Builtin {
		in = w.patch(in, r.Identity()) // A custom L1 may add to the identity or refuse it, but never supplies it.
	}
	a := &activation{walk: w, node: n, where: w.where(n), in: in, attempt: attempt}
	started := time.Now()
	r.entered(a.where.Name())
	r.Trace.Event(trace.IntentEnter, trace.Enter{
		Where: a.where, Ref: n.Ref, Module: bound.Module, After: append([]string{}, in.after...), Attempt: attempt,
		Digests: trace.Digests{In: in.context.Digest()},
	})

	out := in.next(n)
	out.after = []string{a.where.Name()}
	var target *stack.Node
	output, f := a.invoke(ctx, out)
	if f == nil && n.Sub == nil {
		target, f = a.accept(output, out, mayBranch)
	}
	exit := trace.Exit{Where: a.where, Status: trace.StatusOK}
	if f != nil {
		exit.Status, exit.Error = a.fail(ctx, f), r.Trace.Failure(f)
	}
	if held := r.Calls.Held(); held != nil && !out.control.RequireHITL {
		out.control.RequireHITL = held.Code == failure.Approval
		r.stop(a.blame(new(*held)))
	}
	if a.caller != nil {
		exit.Fuel, exit.MemoryBytes = a.caller.Usage()
	}
	exit.TimingMS, exit.Digests = trace.Millis(time.Since(started)), trace.Digests{In: in.context.Digest(), Out: out.context.Digest()}
	r.Trace.Event(trace.IntentExit, exit)
	if err := r.Trace.Spill(ctx); err != nil {
		r.stop(failure.Unrecorded(err))
	}
	return out, target
}

func (a *activation) blame(f *failure.Failure) *failure.Failure {
	if f.Layer == "" {
		f.Layer = a.where.Name()
	}
	return f
}

// fail ends the run unless the entry says to go on without the layer. It returns the exit status.
func (a *activation) fail(ctx context.Context, f *failure.Failure) string {
	if f = a.blame(f); a.node.OnError == "skip" && ctx.Err() == nil {
		return trace.StatusSkipped
	}
	// The layer may only be passing on a refusal that has already stopped the run.
	if held := a.run.Calls.Held(); held != nil {
		f = a.blame(new(*held))
	}
	a.run.stop(f)
	return trace.StatusFailed
}

// invoke calls the layer under its authority and its deadlines. A sub-stack leaves its outcome in out.
func (a *activation) invoke(ctx context.Context, out *state) (output layers.Output, f *failure.Failure) {
	r, n, bound := a.run, a.node, a.run.generation.Layer(a.node)
	a.caller = a.walk.caller.At(gateway.View{Where: a.where, Context: a.in.context, Control: a.in.control, Allowed: a.in.progress == stack.Allowed})
	if n.Profile != "" {
		if a.caller, f = a.caller.As(n.Profile); f != nil {
			return output, f
		}
	} else if !bound.Builtin && n.Sub == nil {
		a.caller = a.caller.Plugin("layer " + n.ID)
	}
	ctx, cancel := a.deadlines(ctx)
	defer cancel()
	if n.Sub != nil {
		a.subStack(ctx, out)
		return output, nil
	}
	input := &layers.Input{
		Run: r.Run, Node: n, Within: a.stack, Context: a.in.context, Control: a.in.control, Caller: a.caller,
		Attempt: a.attempt,
	}
	if f := r.failure(); f != nil {
		input.Ending = f.Code
	}
	if n.Stage == stack.Verify {
		if to := a.retryTarget(); to != nil {
			input.RetryTo = to.ID
		}
	}
	output, err := bound.Layer.Run(ctx, input)
	if err == nil {
		return output, nil
	}
	if f := failure.Ended(ctx); f != nil {
		return output, f
	}
	return output, failure.From(err, failure.Layer)
}

// closingGrace is how long the closing layers get in all, when the run's own time is up.
const closingGrace = 5 * time.Second

// deadlines applies every limit on time that the context does not carry yet.
func (a *activation) deadlines(ctx context.Context) (context.Context, context.CancelFunc) {
	r, n := a.run, a.node
	var cancels []context.CancelFunc
	limit := func(deadline time.Time, late func() *failure.Failure) {
		if current, has := ctx.Deadline(); !has || deadline.Add(time.Millisecond).Before(current) {
			var cancel context.CancelFunc
			ctx, cancel = context.WithDeadlineCause(ctx, deadline, late())
			cancels = append(cancels, cancel)
		}
	}
	if n.Closes() && (ctx.Err() != nil || r.failed()) {
		ctx = context.WithoutCancel(ctx)
		limit(r.graceEnds(), func() *failure.Failure {
			return failure.New(failure.Timeout, "the closing layers passed their %s", closingGrace)
		})
	} else {
		if ms, set := a.in.context.Ceiling("timeout_ms"); set {
			limit(r.started.Add(time.Duration(ms)*time.Millisecond), func() *failure.Failure {
				return failure.New(failure.Timeout, "the run passed C5.timeout_ms, %d ms", ms).By("C5.timeout_ms", "change the layer that lowers C5.timeout_ms")
			})
		}
		var cancel context.CancelFunc
		ctx, cancel = a.caller.Bound(ctx)
		cancels = append(cancels, cancel)
	}
	// A plugin's own limit is kept by what runs it.
	if ms := n.Limits.TimeoutMS; ms > 0 && (n.Sub != nil || r.generation.Layer(n).Builtin) {
		limit(time.Now().Add(time.Duration(ms)*time.Millisecond), func() *failure.Failure {
			return failure.New(failure.Timeout, "layer %s passed its limit of %d ms", n.ID, ms).By("limits.timeout_ms", "raise it at %s", n.At("limits", "timeout_ms"))
		})
	}
	return ctx, func() {
		for _, cancel := range cancels {
			cancel()
		}
	}
}

// accept checks a layer's output and, unless it refuses the whole, applies and records it.
func (a *activation) accept(o layers.Output, out *state, mayBranch bool) (*stack.Node, *failure.Failure) {
	r, n := a.run, a.node
	after, err := a.admit(o)
	if err != nil {
		return nil, failure.New(failure.Layer, "the output of %s was refused: %v", n.ID, err)
	}
	o = a.boundRetry(o)
	target, f := a.branchTarget(o.Control, mayBranch)
	if f != nil {
		return nil, f
	}
	out.context, out.delta = after, o.Delta
	verdict := a.verdict(o, target)
	if verdict != nil {
		var d bundle.Delta
		d.Set(map[string]any{"status": verdict.Status, "reason": verdict.Reason}, "C6", "verification")
		out.context, out.delta = after.Apply(d), append(slices.Clip(o.Delta), d...)
	}
	r.decided(o.Decisions)
	c := o.Control
	r.Trace.Event(trace.IntentDecision, trace.Decision{
		Where: a.where, Decisions: r.Trace.Decisions(o.Decisions), Refs: r.Trace.Names(o.Refs),
		Digests: trace.Digests{In: a.in.context.Digest(), Out: out.context.Digest()},
		Control: trace.Control{HaltPipeline: c.HaltPipeline, RequireHITL: c.RequireHITL, BranchTo: c.BranchTo, BypassLayers: r.Trace.Names(c.BypassLayers)},
	})
	if len(out.delta) > 0 {
		a.recordPatch(a.where, a.in, out)
	}
	if verdict != nil {
		verdict.Reason = r.Trace.Text(verdict.Reason)
		r.Trace.Event(trace.IntentVerify, trace.Verify{Where: a.where, Verification: *verdict})
	}
	if a.obey(o, out) {
		return nil, nil
	}
	return target, nil
}

// admit returns the context after the layer's delta.
func (a *activation) admit(o layers.Output) (*bundle.Bundle, error) {
	if a.run.generation.Layer(a.node).Builtin {
		return a.in.context.Tighten(o.Delta), nil
	}
	return o.Admit(a.node, a.in.context, a.in.progress == stack.Allowed)
}
