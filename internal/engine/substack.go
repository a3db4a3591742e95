package engine

import (
	"context"
	"time"
)

// subStack walks the stack that the node names, and leaves in out all that it did, as one delta.
func (a *activation) subStack(ctx context.Context, out *state) {
	r, sub := a.run, a.node.Sub
	ctx, cancel := context.WithTimeoutCause(ctx, time.Duration(sub.Defaults.TimeoutMS)*time.Millisecond, stackTimeout(sub))
	defer cancel()
	w := newWalk(r, sub, a.caller)
	w.outer, w.holder, w.within, w.attempt = a.walk, a.node, a.where.Name(), a.attempt
	r.selected(w.where(nil), sub, "sub-stack of "+a.node.ID)

	// The sub-stack has its own ranks and its own bypass policy, so its history starts afresh.
	base := &state{context: a.in.context, control: a.in.control, progress: a.in.progress, handling: a.in.handling, halts: a.in.halts, after: a.in.after}
	base.control.BypassLayers = nil
	w.base = base
	last := w.from(ctx, sub.Entry, w.patch(base, sub.Restrictions()))
	r.noteSkipped(w)

	_, states := history([]*state{last}, base)
	out.context, out.delta, out.progress, out.halts = last.context, deltas(states), last.progress, last.halts
	out.control.HaltPipeline, out.control.RequireHITL = last.control.HaltPipeline, last.control.RequireHITL
	// A halt inside is news to this stack's edges, whichever of the sub-stack's own handled it.
	out.handling = a.in.handling && last.handling
}
