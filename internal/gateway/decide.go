package gateway

import (
	"slices"
	"strings"
	"time"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// decide is the one function that allows a call. When it returns nil the call's price is reserved.
func (c *Caller) decide(name string, t *Tool, args map[string]any) *failure.Failure {
	if f := c.standing(); f != nil {
		return f
	}
	if t == nil {
		return c.notFound(name)
	}
	if f := c.Permit(t); f != nil {
		return f
	}
	approval, f := c.policy(t, args)
	if f != nil {
		return f
	}
	if faults := t.Input.Check(args); faults != nil {
		return failure.New(failure.Arguments, "the arguments do not fit tool %q: %s", t.Name, strings.Join(faults, "; ")).
			By("input_schema", "`lamina explain --tools` prints the tool's arguments")
	}
	if t.Entry.Profile != "" {
		if f := c.run.admits(c.link, c.run.gateway.config.Profiles[t.Entry.Profile]); f != nil {
			return f
		}
	}
	if timer := c.link.timer; timer != nil && !time.Now().Before(timer.deadline()) {
		_, remaining := c.Outline()
		return timer.outOfTime(remaining)
	}
	// Last but for the price, so that no one is asked to approve a call that would be refused anyway.
	if approval != nil {
		return approval
	}
	return c.reserve(t)
}

// standing checks that the caller may ask for tools at all.
func (c *Caller) standing() *failure.Failure {
	switch {
	case !c.view.Allowed:
		return failure.New(failure.Denied, "no tool runs before the stack's identity and policy layers have allowed the run").
			By("gate", "put the layer after an L1. and an L3. layer")
	case c.plugin != "":
		return failure.New(failure.Denied, "%s has no profile, so it can call no tool", c.plugin).
			By("profile", "give its entry a `profile` that lists the tool")
	}
	return nil
}

func stoppedBy(why *failure.Failure) *failure.Failure {
	return failure.New(failure.Denied, "the run has stopped: %s", why.Message).By("halt_pipeline", "nothing can be called once a run has halted, failed or is waiting")
}

func (c *Caller) notFound(name string) *failure.Failure {
	// Only tools that the caller may use are suggested.
	return failure.New(failure.NoTool, "there is no tool %q%s", c.run.trace.Name(name), conf.Suggest(name, c.Callable())).
		By("tools", "add it under tools in lamina.yaml")
}

// Permit checks what does not depend on the arguments: the chain, C4 and the mode.
func (c *Caller) Permit(t *Tool) *failure.Failure {
	if l := c.link.firstWithout(t.Name, func(l *link) []string { return l.tools }); l != nil {
		return failure.New(failure.Denied, "tool %q is outside the chain: %s may call %s", t.Name, l, listed(l.tools, "no tools")).
			By(l.rule(), "%s", c.grantHint(l, "tools", t.Name, func(a *config.Authority) []string { return a.Tools }))
	}
	for _, scope := range t.Entry.Scopes {
		if l := c.link.firstWithout(scope, func(l *link) []string { return l.scopes }); l != nil {
			return failure.New(failure.Denied, "tool %q needs scope %q, and %s has %s", t.Name, scope, l, listed(l.scopes, "no scopes")).
				By(l.rule(), "%s", c.grantHint(l, "scopes", scope, func(a *config.Authority) []string { return a.Scopes }))
		}
	}
	context := c.view.Context
	if !context.Permits("allowed_tools", t.Name) {
		return failure.New(failure.Denied, "tool %q is not in C4.allowed_tools%s", t.Name, restrictedBy(context)).
			By("C4.allowed_tools", "list it in the rule or layer that narrowed C4.allowed_tools")
	}
	if parallel, set := context.Ceiling("max_parallel"); set && parallel == 0 {
		return failure.New(failure.Denied, "this run allows no tool calls").By("C5.max_parallel", "run it on a stack whose max_parallel_actions is not 0")
	}
	if mode := context.Mode(); !modeAllows(mode, t) {
		return failure.New(failure.Denied, "mode %s does not allow %s tool %q%s", mode, t.Entry.Action, t.Name, restrictedBy(context)).
			By("C5.mode", "change the rule or stack that sets the mode")
	}
	return nil
}

// grantHint names every entry, from first down to the caller, that would have to list name.
func (c *Caller) grantHint(first *link, key, name string, asked func(*config.Authority) []string) string {
	var keys []string
	for l := c.link; l != first.parent; l = l.parent {
		// A wider pattern would not do: under a parent that lists only name, it is dropped.
		if l == first || !slices.Contains(asked(l.asked), name) {
			keys = append([]string{l.key + "." + key}, keys...)
		}
	}
	return "add " + name + " to " + strings.Join(keys, " and ")
}

func listed(items []string, none string) string {
	if len(items) == 0 {
		return none
	}
	if len(items) > 10 {
		return "only " + strings.Join(items[:10], ", ") + " and others"
	}
	return "only " + strings.Join(items, ", ")
}

func restrictedBy(context *bundle.Bundle) string {
	if rules := context.Text("C4", "restricted_by"); rules != "" {
		return " (restricted by policy " + rules + ")"
	}
	return ""
}

func modeAllows(mode string, t *Tool) bool {
	return mode == "" || mode == bundle.ModeFull || mode == bundle.ModeReadOnly && t.Entry.Action == abi.ActionRead
}

// policy evaluates every rule for one call. It returns the approval that the call needs, or a refusal.
func (c *Caller) policy(t *Tool, args map[string]any) (approval, refusal *failure.Failure) {
	if c.view.Context.Value("C0", "requires", "human_approval") == true {
		approval = TaskApproval()
	}
	rules := c.run.gateway.config.Policy
	if len(rules) == 0 {
		return approval, nil
	}
	vars := c.vars(t, args)
	for _, rule := range rules {
		holds, f := evaluate(rule, vars)
		switch {
		case f != nil:
			return nil, f
		case !holds:
		case rule.Effect == config.Approve:
			approval = Effect(rule, t)
		case rule.Effect == config.Deny, !modeAllows(rule.Mode, t), rule.Tools != nil && !adcs.MatchAny(rule.Tools, t.Name):
			return nil, Effect(rule, t)
		}
	}
	return approval, nil
}

func (c *Caller) vars(t *Tool, args map[string]any) *expr.Vars {
	vars := &expr.Vars{Context: c.view.Context, Control: c.view.Control, Principal: c.run.principal.CEL, Chain: c, Args: args}
	if t != nil {
		vars.Tool = t.cel
	}
	return vars
}

// Holds evaluates a rule that does not read a call's arguments, for a tool or, if t is nil, for the run.
func (c *Caller) Holds(rule *config.Rule, t *Tool) (bool, *failure.Failure) {
	return evaluate(rule, c.vars(t, nil))
}

func evaluate(rule *config.Rule, vars *expr.Vars) (bool, *failure.Failure) {
	holds, err := rule.Condition.Holds(vars)
	if err != nil {
		return false, failure.New(failure.Denied, "policy rule %q could not be evaluated, which denies: %v", rule.ID, err).
			By("policy:"+rule.ID, "mend the rule at %s", rule.At("when"))
	}
	return holds, nil
}

// Effect is the refusal of a rule that holds, for a tool or, if t is nil, for the run.
func Effect(rule *config.Rule, t *Tool) *failure.Failure {
	subject := "this run"
	if t != nil {
		subject = "tool \"" + t.Name + "\""
	}
	f := failure.New(failure.Denied, "policy rule %q denies %s: %s", rule.ID, subject, rule.Why())
	if rule.Effect == config.Approve {
		f = failure.New(failure.Approval, "policy rule %q requires a person to approve %s: %s", rule.ID, subject, rule.Why())
	}
	return f.By("policy:"+rule.ID, "change the rule at %s, or the request so that %s is false", rule.Pos(), rule.When)
}

// TaskApproval is the wait that a task asks for itself.
func TaskApproval() *failure.Failure {
	return failure.New(failure.Approval, "the task requires a person's approval").By("requires.human_approval", "send the task without requires.human_approval")
}
