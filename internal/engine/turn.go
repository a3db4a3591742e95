package engine

import (
	"context"
	"slices"

	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/trace"
)

// turn decides whether n runs, runs it, and finds where the run goes next.
func (w *walk) turn(ctx context.Context, n *stack.Node, in *state) step {
	r := w.run
	if !n.Closes() {
		r.stop(failure.Ended(ctx))
		if !r.Known && !n.IsBuiltin(layers.BuiltinNormalize) && !n.IsBuiltin(stack.BuiltinIdentity) {
			r.stop(r.UnknownPrincipal())
		}
	}
	if !r.admits(n, in) {
		if w.closing {
			return w.follow(step{node: n, state: in}) // Past this node there may be more that close.
		}
		return step{node: n, state: in}
	}
	if skipped, ok := w.skip(n, in); ok {
		return w.follow(step{node: n, state: skipped, reached: true})
	}
	if n.Executes() && in.progress < stack.Allowed {
		if in = w.pastGates(n, in); !r.admits(n, in) {
			return step{node: n, state: in}
		}
	}
	out, target := w.activate(ctx, n, in, w.attempt, true)
	for attempt := w.attempt + 1; w.asksRetry(n, out, target); attempt++ {
		if out = w.retry(ctx, n, out, target, attempt); !r.admits(n, out) {
			return step{node: n, state: out, reached: true}
		}
		out, target = w.activate(ctx, n, out, attempt, true)
	}
	s := step{node: n, state: out, reached: true}
	switch {
	case r.failed() && !n.Closes():
		return s
	case target != nil:
		s.jump = target
		r.branch(trace.Branch{
			Where: w.where(n), Kind: trace.BranchJump, From: n.ID, To: target.ID,
			Reason: n.ID + " set branch_to", Skipped: ids(w.jumpedOver(n, target)),
		})
		return s
	}
	return w.follow(s)
}

func ids(nodes []*stack.Node) []string {
	var out []string
	for _, n := range nodes {
		out = append(out, n.ID)
	}
	return out
}

// follow evaluates the edges out of a node.
func (w *walk) follow(s step) step {
	r, from := w.run, s.state
	// A path that has just halted goes on only to its closing layers, or where an edge asks for the flag.
	diverted := (from.control.HaltPipeline || from.control.RequireHITL) && !from.handling
	for _, e := range s.node.Out {
		if diverted && !w.closing && !e.Target.Closes() && !handles(e, from) {
			continue
		}
		if e.Condition != nil {
			holds, err := e.Condition.Holds(&expr.Vars{Context: from.context, Control: from.control})
			if err != nil {
				f := failure.New(failure.Condition, "the edge from %s to %s could not be evaluated: %v", e.From, e.To, err)
				f.Layer = w.name(s.node)
				r.stop(f.By("when", "mend the edge at %s", e.At("when")))
				s.live = nil
				return s
			}
			if !holds {
				continue
			}
		}
		s.live = append(s.live, e)
	}
	for _, e := range s.live {
		if e.Condition != nil {
			r.branch(trace.Branch{Where: w.where(s.node), Kind: trace.BranchEdge, From: e.From, To: e.To, Reason: e.When})
		}
	}
	if diverted && len(s.live) > 0 {
		s.state = from.next(nil)
		s.state.handling = true
	}
	return s
}

func handles(e *stack.Edge, s *state) bool {
	return e.Condition != nil && (s.control.HaltPipeline && e.Condition.Reads("control."+stack.FlagHalt) ||
		s.control.RequireHITL && e.Condition.Reads("control."+stack.FlagHITL))
}

// close runs the response and audit layers that the run's path did not reach.
func (w *walk) close(ctx context.Context, s *state) *state {
	w.closing = true
	for _, stage := range []int{stack.Respond, stack.Audit} {
		var first *stack.Node
		reached := false
		for _, n := range w.stack.Order {
			if n.Stage == stage {
				reached = reached || w.slots[n.Rank].claimed
				if first == nil && !w.slots[n.Rank].claimed {
					first = n
				}
			}
		}
		// A DAG's other nodes of the stage are alternatives. A pipeline's were only left out if the run stopped.
		if first == nil || reached && (w.stack.Mode == stack.DAG || !w.run.stopped()) {
			continue
		}
		branch := trace.Branch{Where: w.where(nil), Kind: trace.BranchClose, To: first.ID, Reason: w.run.whyClosing()}
		if len(s.after) > 0 {
			branch.From = s.after[len(s.after)-1]
		}
		if w.stack.Mode == stack.Pipeline {
			branch.Skipped = ids(slices.DeleteFunc(slices.Clone(w.stack.Order[:first.Rank]), func(n *stack.Node) bool { return w.slots[n.Rank].reached }))
		}
		w.run.branch(branch)
		s = w.from(ctx, first, s)
	}
	return s
}
