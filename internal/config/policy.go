package config

import (
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/expr"
)

// The effects of a policy rule.
const (
	Deny     = "deny"
	Restrict = "restrict"
	Approve  = "approve"
)

// Rule is one entry under policy. Every rule whose condition holds applies.
type Rule struct {
	conf.Place
	ID     string `conf:"id,required"`
	When   string `conf:"when,required"`
	Effect string `conf:"effect,required"`
	Reason string `conf:"reason"`
	// Mode and Tools say how a restrict rule narrows. With neither, no tool may run.
	Mode  string   `conf:"mode"`
	Tools []string `conf:"tools"`

	Condition *expr.Program
	// PerTool says that the rule reads tool, and PerCall that it reads what only a call has.
	PerTool, PerCall bool
}

func (c *Config) checkPolicy(r *conf.Report) {
	lines := map[string]int{}
	for _, rule := range c.Policy {
		if line, taken := lines[rule.ID]; taken && rule.ID != "" {
			r.Fault(rule.At("id"), "the rule on line %d already has the id %q; give each rule its own", line, rule.ID)
		}
		lines[rule.ID] = rule.At("id").Line
		r.OneOf(rule.At("effect"), "effect", rule.Effect, Deny, Restrict, Approve)
		r.OneOf(rule.At("mode"), "mode", rule.Mode, bundle.Modes()[1:]...)
		checkPatterns(rule.Place, "tools", rule.Tools, r)
		narrows := rule.Mode != "" || rule.Tools != nil
		if narrows && (rule.Effect == Deny || rule.Effect == Approve) {
			r.Fault(rule.At("effect"), "mode and tools go with effect: restrict; test tool.name in `when` to pick tools for this rule")
		}
		if rule.Effect == Restrict && !narrows {
			rule.Mode = bundle.ModeRestricted
		}
		if rule.When == "" {
			continue
		}
		if rule.Condition = c.CEL.Condition(expr.Policy, rule.When, rule.At("when"), r); rule.Condition != nil {
			rule.PerTool = rule.Condition.Reads("tool")
			rule.PerCall = rule.Condition.Reads("args") || rule.Condition.Reads("chain")
		}
	}
}

// Why gives the rule's reason, or its condition when it has none.
func (rule *Rule) Why() string {
	if rule.Reason != "" {
		return rule.Reason
	}
	return rule.When
}
