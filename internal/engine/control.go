package engine

import (
	"slices"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/stack"
)

// obey acts on a layer's halt, approval and bypass flags. It reports whether the layer stopped the run.
func (a *activation) obey(o layers.Output, out *state) bool {
	r, n, c := a.run, a.node, o.Control
	if allowed := a.bypass(a.where.Name(), n, c.BypassLayers); allowed != nil {
		out.control.BypassLayers = append(slices.Clip(out.control.BypassLayers), allowed...)
	}
	why := func(code failure.Code, what string) *failure.Failure {
		f := o.Failure
		if f == nil {
			f = failure.New(code, "%s %s%s", n.ID, what, reasons(o.Decisions)).By("layer:"+n.ID, "see the layer's decisions in the trace")
		}
		return a.blame(f)
	}
	denies := n.Stage == stack.Gate && slices.ContainsFunc(o.Decisions, func(d abi.Decision) bool { return d.Code == layers.PolicyDeny })
	answers := o.Delta.Touches("C2", "response") && out.context.Value("C2", "response") != nil
	switch {
	case n.Stage == stack.Identity && c.HaltPipeline:
		r.stop(why(failure.Identity, "refused the principal"))
	case denies || n.Stage == stack.Gate && c.HaltPipeline && !c.RequireHITL:
		r.stop(why(failure.Denied, "denied the run"))
	case c.RequireHITL:
		r.stop(why(failure.Approval, "requires a person's approval"))
	case c.HaltPipeline && (o.Failure != nil || n.Stage == stack.Verify):
		r.stop(why(failure.Verification, "did not accept the result"))
	case c.HaltPipeline:
		a.halt(why(failure.Halted, "halted the run"), answers, out)
	default:
		if answers && out.handling && !n.Closes() {
			r.answer(out.halts)
		}
		out.progress = out.progress.After(n)
		return false
	}
	out.control.HaltPipeline = out.control.HaltPipeline || c.HaltPipeline || denies
	out.control.RequireHITL = out.control.RequireHITL || c.RequireHITL
	out.handling = false
	return true
}

func (a *activation) halt(why *failure.Failure, answers bool, out *state) {
	if refusal := a.guardHalt(); refusal != nil {
		if answers {
			why = refusal
		}
		a.run.halt(why) // No path holds it, so nothing can answer it.
		return
	}
	if out.halts = append(slices.Clip(out.halts), a.run.halt(why)); answers {
		a.run.answer(out.halts)
	}
}

func reasons(decisions []abi.Decision) string {
	var parts []string
	for _, d := range decisions[:min(len(decisions), 3)] {
		parts = append(parts, strings.TrimSuffix(d.Code+": "+d.Reason, ": "))
	}
	if parts == nil {
		return ""
	}
	return " (" + strings.Join(parts, "; ") + ")"
}

// branchTarget resolves branch_to. One that cannot be followed fails the layer:
// going on would take the very path that the layer meant to avoid.
func (a *activation) branchTarget(c abi.Control, mayBranch bool) (*stack.Node, *failure.Failure) {
	if c.BranchTo == "" {
		return nil, nil
	}
	n, id := a.node, a.run.Trace.Name(c.BranchTo)
	target := a.stack.Node(c.BranchTo)
	switch {
	case target == nil:
		return nil, failure.New(failure.Layer, "%s set branch_to to unknown node %q%s", n.ID, id, conf.Suggest(id, a.stack.NodeIDs()))
	case !mayBranch:
		return nil, failure.New(failure.Layer, "%s set branch_to during a retry, which repeats a fixed path", n.ID)
	case a.asksRetry(n, a.in, target):
		return target, nil
	case target == n || !a.stack.Reach(n)[target.Rank] && (!target.Dormant || n.Dormant && a.stack.Reach(target)[n.Rank]):
		return nil, failure.New(failure.Layer, "%s set branch_to to %s, which is neither after it nor a branch with no way in", n.ID, target.ID)
	}
	return target, a.guardJump(target)
}

// jumpedOver returns the nodes that follow from and that a jump to target leaves behind.
func (w *walk) jumpedOver(from, target *stack.Node) []*stack.Node {
	before, after := w.stack.Reach(from), w.stack.Reach(target)
	return slices.DeleteFunc(slices.Clone(w.stack.Order), func(n *stack.Node) bool {
		return n == from || !before[n.Rank] || after[n.Rank] || n.Disabled()
	})
}
