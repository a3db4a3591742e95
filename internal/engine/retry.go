package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/trace"
)

// An L8 layer asks for a retry by naming, in branch_to, an execution layer that
// ran before it. That layer and those between the two then run again, in order.

func runsSteps(n *stack.Node) bool {
	return n.Stage == stack.Execute || n.IsBuiltin(stack.BuiltinDelegate) || n.IsBuiltin(stack.BuiltinAlertFast) || n.Sub != nil && n.Sub.Executes
}

// ran returns the nodes of this walk that s comes from, each once, in the order of their first runs.
func (w *walk) ran(s *state) []*stack.Node {
	_, states := history([]*state{s}, w.base)
	var nodes []*stack.Node
	seen := make([]bool, len(w.stack.Order))
	for _, s := range states {
		if n := s.node; n != nil && !seen[n.Rank] {
			seen[n.Rank], nodes = true, append(nodes, n)
		}
	}
	return nodes
}

// asksRetry reports whether a branch from n to target, which may be nil, is a verifier's request for a retry.
func (w *walk) asksRetry(n *stack.Node, s *state, target *stack.Node) bool {
	return target != nil && n.Stage == stack.Verify && w.retryFrom(s, target) != nil
}

// retryFrom returns the nodes to run again from target, or nil if s does not come from that execution layer.
func (w *walk) retryFrom(s *state, target *stack.Node) []*stack.Node {
	if !runsSteps(target) {
		return nil
	}
	nodes := w.ran(s)
	first := slices.Index(nodes, target)
	if first < 0 {
		return nil
	}
	// Parallel execution layers each have their own steps, and all of them are due again.
	var again []*stack.Node
	follows := make([]bool, len(w.stack.Order))
	for _, n := range nodes[first:] {
		if runsSteps(n) && !follows[n.Rank] {
			for rank, reached := range w.stack.Reach(n) {
				follows[rank] = follows[rank] || reached
			}
		}
		if follows[n.Rank] {
			again = append(again, n)
		}
	}
	return again
}

// noRetry says why the work cannot be sent back, or returns "".
func (a *activation) noRetry() string {
	switch limit := a.stack.Defaults.MaxRetries; {
	case a.attempt-a.walk.attempt >= limit:
		return fmt.Sprintf("the stack allows %d retries", limit)
	case a.run.Calls.Wrote():
		return "a run that has written something is never retried"
	}
	return ""
}

// boundRetry turns a request for a retry that cannot be had into the rejection
// that it is. As a failure of the layer, on_error could skip it.
func (a *activation) boundRetry(o layers.Output) layers.Output {
	target := a.stack.Node(o.Control.BranchTo)
	if !a.asksRetry(a.node, a.in, target) || a.noRetry() == "" {
		return o
	}
	o.Control.BranchTo, o.Control.HaltPipeline = "", true
	o.Failure = failure.New(failure.Verification, "%s did not accept the result%s, and %s", a.node.ID, reasons(o.Decisions), a.noRetry()).
		By("defaults.max_retries", "see the layer's decisions in the trace")
	return o
}

// retryTarget returns the layer that this L8 activation may send the work back to, or nil.
func (a *activation) retryTarget() *stack.Node {
	if a.noRetry() != "" {
		return nil
	}
	nodes := a.ran(a.in)
	if i := slices.IndexFunc(nodes, runsSteps); i >= 0 {
		return nodes[i]
	}
	return nil
}

// retry runs the nodes from target up to verifier again, and returns the state that verifier is to check.
func (w *walk) retry(ctx context.Context, verifier *stack.Node, s *state, target *stack.Node, attempt int) *state {
	w.run.branch(trace.Branch{
		Where: w.where(verifier), Kind: trace.BranchRetry, From: verifier.ID, To: target.ID,
		Reason: fmt.Sprintf("Retry %d of %d", attempt-w.attempt, w.stack.Defaults.MaxRetries),
	})
	for _, n := range w.retryFrom(s, target) {
		if n != verifier && w.run.admits(n, s) {
			s, _ = w.activate(ctx, n, s, attempt, false)
		}
	}
	return s
}

// verdict returns an L8 layer's finding. A plugin's is read from its control flags.
func (a *activation) verdict(o layers.Output, target *stack.Node) *trace.Verification {
	if o.Verdict != nil || a.node.Stage != stack.Verify {
		return o.Verdict
	}
	if o.Control.HaltPipeline || a.asksRetry(a.node, a.in, target) {
		return &trace.Verification{Status: trace.VerifyFail, Reason: a.node.ID + " did not accept the result" + reasons(o.Decisions)}
	}
	return &trace.Verification{Status: trace.VerifyPass, Reason: a.node.ID + " accepted the result" + reasons(o.Decisions)}
}
