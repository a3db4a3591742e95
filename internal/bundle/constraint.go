package bundle

import (
	"slices"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// The values of C5.mode. The last two both allow no tool; a DAG's edges can tell them apart.
const (
	ModeFull       = "full"
	ModeReadOnly   = "restricted-readonly"
	ModeRestricted = "restricted"
	ModeAnalysis   = "analysis-only"
)

// Modes lists the values of C5.mode from loosest to strictest.
func Modes() []string { return []string{ModeFull, ModeReadOnly, ModeRestricted, ModeAnalysis} }

// constraint is a value that the host enforces, and that can only tighten.
type constraint struct {
	path  Path
	wants string
	valid func(v any) bool
	// meet returns the loosest value that is as strict as both. It returns b
	// itself when b is already as strict as a.
	meet func(a, b any) any
}

var constraints = []constraint{
	patterns("C4", "allowed_tools"),
	patterns("C4", "memory_keys"),
	ladder(Path{"C4", "network_access"}, `"enabled" or "disabled"`, "enabled", "disabled"),
	ladder(Path{"C5", "mode"}, "full, restricted-readonly, restricted or analysis-only", jsonv.List(Modes())...),
	ceiling("C5", "timeout_ms"),
	ceiling("C5", "max_parallel"),
	ceiling("C5", "budget_cents"),
	ladder(Path{"C6", "evidence_required"}, "true or false", false, true),
	{
		path: Path{"C6", "min_confidence"}, wants: "a number from 0 to 1",
		valid: func(v any) bool { f, ok := jsonv.AsFloat(v); return ok && f >= 0 && f <= 1 },
		meet:  func(a, b any) any { return pick(number(b) >= number(a), b, a) },
	},
}

func number(v any) float64 {
	f, _ := jsonv.AsFloat(v)
	return f
}

func pick(first bool, a, b any) any {
	if first {
		return a
	}
	return b
}

func ladder(path Path, wants string, rungs ...any) constraint {
	rung := func(v any) int { return slices.IndexFunc(rungs, func(r any) bool { return jsonv.Equal(r, v) }) }
	return constraint{
		path: path, wants: wants,
		valid: func(v any) bool { return rung(v) >= 0 },
		meet:  func(a, b any) any { return pick(rung(b) >= rung(a), b, a) },
	}
}

func ceiling(path ...string) constraint {
	return constraint{
		path: path, wants: "a whole number, 0 or more",
		valid: func(v any) bool { n, ok := jsonv.AsInt(v); return ok && n >= 0 },
		meet:  func(a, b any) any { return pick(number(b) <= number(a), b, a) },
	}
}

// maxPatterns bounds a list that is compared with another entry by entry.
const maxPatterns = 1000

func patterns(path ...string) constraint {
	return constraint{
		path: path, wants: "an array of at most 1,000 strings",
		valid: func(v any) bool { list, ok := jsonv.AsStrings(v); return ok && len(list) <= maxPatterns },
		meet: func(a, b any) any {
			as, _ := jsonv.AsStrings(a)
			bs, _ := jsonv.AsStrings(b)
			return jsonv.List(MeetPatterns(as, bs))
		},
	}
}

// MeetPatterns returns patterns that cover exactly what both a and b cover.
// Unlike ADCS's intersection it is symmetric: "x.*" and "x.y" give "x.y" either way.
func MeetPatterns(a, b []string) []string {
	both := adcs.IntersectScopes(a, b)
	for _, p := range adcs.IntersectScopes(b, a) {
		if !adcs.MatchAny(both, p) {
			both = append(both, p)
		}
	}
	return both
}

func constraintAt(path Path) *constraint {
	for i := range constraints {
		if slices.Equal(constraints[i].path, path) {
			return &constraints[i]
		}
	}
	return nil
}

// Tighten is Apply, except that a constraint ends up as strict as both its old
// value and the new one. It merges branches: one cannot undo another's limit.
func (b *Bundle) Tighten(d Delta) *Bundle { return b.edit(d, (*editor).tighten) }

func (e *editor) tighten(op Op) {
	if c := constraintAt(op.Path); c != nil {
		if old, present := e.get(op.Path); present && op.Value == nil {
			return
		} else if present {
			op.Value = c.meet(old, op.Value)
		}
	}
	e.apply(op)
}

// Mode returns C5.mode.
func (b *Bundle) Mode() string {
	if mode := b.Text("C5", "mode"); mode != "" {
		return mode
	}
	return ModeFull
}

// Ceiling returns a whole-number limit of C5, and whether there is one.
func (b *Bundle) Ceiling(key string) (int64, bool) { return jsonv.AsInt(b.Value("C5", key)) }

// Permits reports whether the patterns at C4.key cover name. With no list there, they do.
func (b *Bundle) Permits(key, name string) bool {
	v, present := b.Get("C4", key)
	list, _ := v.([]any)
	return !present || slices.ContainsFunc(list, func(p any) bool {
		pattern, _ := p.(string)
		return adcs.Match(pattern, name)
	})
}

// Effective returns d with each constraint at the value that it came to in after.
func (d Delta) Effective(after *Bundle) Delta {
	d = slices.Clone(d)
	for i, op := range d {
		if constraintAt(op.Path) != nil {
			d[i].Value = after.Value(op.Path...)
		}
	}
	return d
}
