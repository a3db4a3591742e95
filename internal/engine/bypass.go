package engine

import (
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/trace"
)

// ruling is the bypass policy's answer for one layer.
type ruling struct {
	allowed      bool
	rule, reason string
}

const (
	exceptionRule = "bypass_policy.gate_exception"
	taskSource    = "task"
)

// exception rules on doing without the identity and policy layers.
func (w *walk) exception() ruling {
	switch e := w.stack.Bypass.GateException; {
	case e == nil:
		return ruling{false, exceptionRule, "Identity and policy layers cannot be bypassed"}
	case !w.run.Principal.HasRole(e.Roles):
		return ruling{false, exceptionRule, "The exception is only for roles " + strings.Join(e.Roles, ", ")}
	default:
		return ruling{true, exceptionRule, e.Reason}
	}
}

var neverBypassed = ruling{false, "bypass_policy.never_bypass", "The stack never lets this be bypassed"}

// guarded rules on a layer that ordinary bypass rights do not cover. ok is false for any other.
func (w *walk) guarded(n *stack.Node) (r ruling, ok bool) {
	switch {
	case w.stack.Keeps(n):
		return neverBypassed, true
	case n.HoldsGate():
		return w.exception(), true
	}
	return ruling{}, false
}

func (w *walk) rule(from *stack.Node, id string) ruling {
	n := w.stack.Node(id)
	if n == nil {
		return ruling{false, "stack", "Stack " + w.stack.ID + " has no such layer"}
	}
	if r, ok := w.guarded(n); ok {
		return r
	}
	const rule = "bypass_policy.allowed_roles"
	switch roles := w.stack.Bypass.Roles; {
	case from != nil && n.Rank <= from.Rank && !n.Dormant:
		return ruling{false, "stack", "Only a later layer can be bypassed"}
	case len(roles) == 0:
		return ruling{false, rule, "The stack lets no role bypass layers"}
	case !w.run.Principal.HasRole(roles):
		return ruling{false, rule, "Only roles " + strings.Join(roles, ", ") + " may bypass layers"}
	}
	return ruling{true, rule, "The principal has a role that may bypass layers"}
}

// bypass rules on a request by the task or by the layer from, records it, and returns the layers that it allows.
func (w *walk) bypass(source string, from *stack.Node, requested []string) (allowed []string) {
	if len(requested) == 0 {
		return nil
	}
	var rulings []ruling
	ruled := map[ruling][]string{}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(requested))) {
		r := w.rule(from, id)
		if ruled[r] == nil {
			rulings = append(rulings, r)
		}
		if ruled[r] = append(ruled[r], id); r.allowed {
			allowed = append(allowed, id)
		}
	}
	for _, r := range rulings {
		w.recordBypass(source, from, w.run.Trace.Names(ruled[r]), r)
	}
	return allowed
}

func (w *walk) recordBypass(source string, from *stack.Node, ids []string, r ruling) {
	p := w.run.Principal
	if source == taskSource && !r.allowed {
		w.run.notice("the bypass of " + strings.Join(ids, ", ") + " was denied: " + r.reason)
	}
	w.run.Trace.Event(trace.IntentBypass, trace.Bypass{
		Where: w.where(from), RequestedBy: p.ID, Roles: append([]string{}, p.Roles...), Source: source,
		Layers: ids, Allowed: r.allowed, Rule: r.rule, Reason: r.reason,
	})
}

// skip returns the state after a node that is not to run, and false for one that is.
func (w *walk) skip(n *stack.Node, in *state) (*state, bool) {
	switch {
	case n.Disabled():
		w.recordBypass("stack", nil, []string{n.ID}, ruling{true, "enabled", "The stack's entry has enabled: false"})
	case w.outer != nil && (n.IsBuiltin(layers.BuiltinRespond) || n.IsBuiltin(layers.BuiltinAudit)):
		w.recordBypass("stack", nil, []string{n.ID}, ruling{true, "stack", "A sub-stack leaves the response and the audit to the stack around it"})
	case !in.bypasses(n):
		return nil, false
	case n.Stage == stack.Verify:
		var d bundle.Delta
		d.Set(map[string]any{"status": layers.VerificationBypassed, "reason": n.ID + " was bypassed"}, "C6", "verification")
		in = w.patch(in, d)
	case n.HoldsGate():
		// Only the exception can have allowed this, and the run goes on as if the gates had passed.
		in = w.patch(in, w.run.Identity()).next(nil)
		if in.progress = in.progress.After(n); n.Sub != nil {
			in.progress = stack.Allowed
		}
	}
	w.run.bypassed(w.name(n))
	return in, true
}

// pastGates lets n execute though the gates have not passed, if the stack's exception covers the principal.
func (w *walk) pastGates(n *stack.Node, in *state) *state {
	r := w.exception()
	for outer := w.outer; !r.allowed && outer != nil; outer = outer.outer {
		r = outer.exception()
	}
	missing := []string{"L1", "L3"}[in.progress:]
	w.recordBypass("stack", n, missing, r)
	if !r.allowed {
		f := failure.New(failure.Denied, "%s was reached before %s had allowed the run", n.ID, strings.Join(missing, " and "))
		f.Layer = w.name(n)
		w.run.stop(f.By(exceptionRule, "put identity and policy layers on the path to it"))
		return in
	}
	out := w.patch(in, w.run.Identity()).next(nil)
	out.progress = stack.Allowed
	return out
}

// guardJump treats a branch_to around a gate or a never_bypass layer as the bypass that it is.
func (a *activation) guardJump(target *stack.Node) *failure.Failure {
	for _, n := range a.jumpedOver(a.node, target) {
		r, guarded := a.guarded(n)
		// Going straight to the closing layers is a fast path: with no gate passed, it can call nothing.
		fastPath := target.Closes() && !n.Closes() && a.in.progress.After(a.node) < stack.Allowed
		if !guarded || fastPath {
			continue
		}
		a.recordBypass(a.where.Name(), a.node, []string{n.ID}, r)
		if !r.allowed {
			return failure.New(failure.Denied, "%s set branch_to to %s, which would get around %s", a.node.ID, target.ID, n.ID).
				By(r.rule, "branch to %s or to a layer before it", n.ID)
		}
	}
	return nil
}

// guardHalt refuses to let a halt answer with what tools gave, past a never_bypass layer that has yet to see it.
func (a *activation) guardHalt() *failure.Failure {
	if a.run.Calls.Spend().ToolCalls == 0 {
		return nil
	}
	for w, from := a.walk, a.node; w != nil; w, from = w.outer, w.holder {
		after := w.stack.Reach(from)
		for _, n := range w.stack.Order {
			if n != from && after[n.Rank] && !n.Closes() && !n.Disabled() && w.stack.Keeps(n) {
				a.recordBypass(a.where.Name(), a.node, []string{w.name(n)}, neverBypassed)
				return a.blame(failure.New(failure.Denied, "%s halted after tools had run, so its answer would get around %s", a.node.ID, w.name(n)).
					By(neverBypassed.rule, "put it after %s, or have it answer without halting", n.ID))
			}
		}
	}
	return nil
}
