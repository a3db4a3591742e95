package layers

import (
	"context"
	"strings"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// The decision codes of a policy layer that the engine acts on.
const (
	PolicyAllow = "POLICY_ALLOW"
	PolicyDeny  = "POLICY_DENY"
)

// policy is L3. It evaluates each rule for the run, or for each tool that the
// route would call. A rule that reads a call's arguments waits for the gateway,
// which evaluates all rules again.
type policy struct{}

func (*policy) Run(_ context.Context, in *Input) (Output, error) {
	var out Output
	// Built-in layers' deltas only tighten, so these never widen what an earlier layer set.
	out.Delta.Set(jsonv.List(in.Principal.Tools), "C4", "allowed_tools")
	out.Delta.Set(jsonv.List(in.Principal.Memory), "C4", "memory_keys")
	if needs := in.needs(); needs.evidence || needs.confidence > 0 {
		out.Delta.Set(needs.evidence, "C6", "evidence_required")
		out.Delta.Set(jsonv.Float(needs.confidence), "C6", "min_confidence")
	}
	var approval *failure.Failure
	if in.Task.Needs.HumanApproval {
		approval = gateway.TaskApproval()
	}
	var restrictedBy []string
	deferred := 0
	for _, rule := range in.Config.Policy {
		if rule.PerCall {
			deferred++
			continue
		}
		tool, holds, f := in.applies(rule)
		switch {
		case f != nil:
			return out.refuse(PolicyDeny, f)
		case !holds:
		case rule.Effect == config.Deny:
			return out.refuse(PolicyDeny, gateway.Effect(rule, tool))
		case rule.Effect == config.Approve:
			approval = gateway.Effect(rule, tool)
		default:
			restrictedBy = append(restrictedBy, rule.ID)
			restrict(&out, rule)
		}
	}
	if restrictedBy != nil {
		out.Delta.Set(strings.Join(restrictedBy, ", "), "C4", "restricted_by")
	}
	if approval != nil {
		out.decide("POLICY_APPROVE", "%s", approval.Message)
		out.Failure, out.Control.RequireHITL = approval, true
	} else if restrictedBy == nil {
		out.decide(PolicyAllow, "No rule objects (%d evaluated, %d left for each call)", len(in.Config.Policy)-deferred, deferred)
	}
	return out, nil
}

// applies returns the planned tool for which rule holds, or nil for a rule about the whole run.
func (in *Input) applies(rule *config.Rule) (*gateway.Tool, bool, *failure.Failure) {
	if !rule.PerTool {
		holds, f := in.Caller.Holds(rule, nil)
		return nil, holds, f
	}
	if !in.Stack.Executes {
		return nil, false, nil
	}
	for _, step := range in.steps() {
		// A tool that the chain refuses is not worth anyone's approval.
		if t := in.Gateway.Tool(step.Tool); t != nil && in.Caller.Permit(t) == nil {
			if holds, f := in.Caller.Holds(rule, t); holds || f != nil {
				return t, holds, f
			}
		}
	}
	return nil, false, nil
}

func restrict(out *Output, rule *config.Rule) {
	var how []string
	if rule.Mode != "" {
		out.Delta.Set(rule.Mode, "C5", "mode")
		how = append(how, "mode "+rule.Mode)
	}
	if rule.Tools != nil {
		out.Delta.Set(jsonv.List(rule.Tools), "C4", "allowed_tools")
		how = append(how, "tools "+orNone(rule.Tools))
	}
	out.decide("POLICY_RESTRICT", "Rule %q restricts the run to %s: %s", rule.ID, strings.Join(how, " and "), rule.Why())
}
