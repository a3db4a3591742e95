package config

import (
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// Authority is what one link of a chain may do and spend. A nil maximum adds
// no limit to those of the links above.
type Authority struct {
	Scopes         []string `conf:"scopes"`
	Tools          []string `conf:"tools"`
	BudgetCents    int64    `conf:"budget_cents"`
	MaxToolCalls   *int64   `conf:"max_tool_calls"`
	MaxWallMS      *int64   `conf:"max_wall_ms,min=1"`
	MaxFuel        *int64   `conf:"max_fuel,max=1e18"`
	MaxEgressBytes *int64   `conf:"max_egress_bytes"`
}

// Principal is someone who may start work. Its budgets are for each run.
type Principal struct {
	conf.Place
	Authority
	Roles []string `conf:"roles"`
	// Redact names the rules that apply to arguments, results and records.
	Redact []string `conf:"redact"`
	// Memory holds the patterns of the keys that L10 may write back.
	Memory []string `conf:"memory"`

	ID  string
	CEL expr.Record
}

// HasRole reports whether the principal has one of roles.
func (p *Principal) HasRole(roles []string) bool {
	return slices.ContainsFunc(p.Roles, func(role string) bool { return slices.Contains(roles, role) })
}

// Profile is an ADCS agent profile, for a layer or tool that calls tools itself.
type Profile struct {
	conf.Place
	Authority
	// Name is how chains and audit entries show the profile. It defaults to the id.
	Name string `conf:"name"`

	ID string
}

// DefaultMaxToolCalls ends a runaway loop of tools that cost nothing.
const DefaultMaxToolCalls = 1000

func (c *Config) checkAuthority(r *conf.Report) {
	for id, p := range c.Principals {
		p.ID, p.CEL = id, expr.PrincipalRecord(id, p.Roles, p.Scopes)
		if id == "" {
			r.Fault(p.Pos(), "a principal needs a name")
		}
		if p.MaxToolCalls == nil {
			p.MaxToolCalls = new(int64(DefaultMaxToolCalls))
		}
		p.check(p.Place, r)
		checkPatterns(p.Place, "memory", p.Memory, r)
		for i, name := range p.Redact {
			if rules := c.RedactionRules(); !slices.Contains(rules, name) {
				r.Unknown(p.At("redact", i), "unknown redaction rule", name, rules)
			}
		}
	}
	for id, p := range c.Profiles {
		p.ID = id
		if p.Name == "" {
			p.Name = id
		}
		checkName(p.Pos(), "profile", id, r)
		p.check(p.Place, r)
		for _, principal := range c.Principals {
			warnDropped(p, "scopes", p.Scopes, principal.ID, principal.Scopes, r)
			warnDropped(p, "tools", p.Tools, principal.ID, principal.Tools, r)
		}
	}
}

func (a Authority) check(place conf.Place, r *conf.Report) {
	checkPatterns(place, "scopes", a.Scopes, r)
	checkPatterns(place, "tools", a.Tools, r)
}

// warnDropped points out the case of ADCS's intersection that surprises people.
func warnDropped(p *Profile, key string, asked []string, principal string, granted []string, r *conf.Report) {
	for i, pattern := range asked {
		narrower := adcs.IntersectScopes([]string{pattern}, granted)
		if len(narrower) > 0 && !adcs.MatchAny(granted, pattern) && len(adcs.IntersectScopes(asked, narrower)) > len(adcs.IntersectScopes(narrower, asked)) {
			r.Warn(p.At(key, i), "profile %q gets nothing from %q when principal %q runs it, because a pattern wider than its parent's is dropped whole; list %s instead",
				p.ID, pattern, principal, strings.Join(narrower, ", "))
		}
	}
}

// Stranger stands for a name that is not configured. It has no authority.
func Stranger(id string) *Principal {
	return &Principal{ID: id, CEL: expr.PrincipalRecord(id, nil, nil)}
}
