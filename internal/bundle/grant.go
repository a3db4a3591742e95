package bundle

import (
	"fmt"
	"slices"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
)

// Grant is the part of the context that a layer is given.
type Grant struct {
	Reads, Writes []Path
	// Plans lets a layer that writes C2 change C2.plan. L7 runs the plan with
	// the principal's authority, so writing it amounts to calling tools.
	Plans bool
}

// DefaultGrant is what a plugin gets unless its entry says otherwise.
func DefaultGrant() Grant {
	return Grant{Reads: []Path{{"C0"}, {"C2"}, {"C3"}}, Writes: []Path{{"C2"}, {"C3"}}}
}

// View returns the part of b that the grant lets a layer read.
func (g Grant) View(b *Bundle) map[string]any {
	view := make(map[string]any, len(g.Reads))
	for _, path := range g.Reads {
		if v, ok := b.Get(path...); ok {
			view[path[0]] = graft(view[path[0]], path[1:], v)
		}
	}
	return view
}

// graft returns a copy of into with v at keys.
func graft(into any, keys []string, v any) any {
	if len(keys) == 0 {
		return v
	}
	object, _ := into.(map[string]any)
	return jsonv.With(object, keys[0], graft(object[keys[0]], keys[1:], v))
}

// hostOwned says who asked for what, and what the host found. No grant covers these.
var hostOwned = []Path{
	{"C0", "run_id"}, {"C0", "corr"}, {"C0", "task_id"}, {"C0", "intent"}, {"C0", "from"}, {"C0", "requires"}, {"C0", "priority"},
	{"C1", "user_id"}, {"C1", "roles"}, {"C1", "scopes"}, {"C1", "redact"},
	{"C5", "errors"}, {"C6", "verification"}, {"C6", "seal"},
}

// Admit applies a plugin's delta to b, or refuses it whole. gated says that the
// policy gate has run, after which nothing that is in C4 or C5 may loosen.
func (g Grant) Admit(b *Bundle, d Delta, gated bool) (*Bundle, error) {
	for _, op := range d {
		if err := g.covers(op); err != nil {
			return nil, err
		}
	}
	after := b.Apply(d)
	seen := map[[2]string]bool{}
	for _, op := range d {
		if member := [2]string(op.Path); member[0] >= "C4" && !seen[member] {
			seen[member] = true
			if err := holds(b, after, member[:], gated); err != nil {
				return nil, err
			}
		}
	}
	return after, nil
}

func (g Grant) covers(op Op) error {
	path := op.Path
	name := func() string { return textfile.Clip(path.String(), 80) }
	switch {
	case slices.ContainsFunc(hostOwned, path.Under):
		return fmt.Errorf("%s is set by the host, and no layer may change it", name())
	case len(path) > 2 && constraintAt(path[:2]) != nil, !validAt(op):
		// Each change is checked, and not only their outcome, because a join applies them one by one.
		return fmt.Errorf("%s must be %s", path[:2], constraintAt(path[:2]).wants)
	case !g.writes(op):
		return fmt.Errorf("%s is outside the layer's writes %v; add %s to `writes` in its stack entry to permit it", name(), g.Writes, path[0])
	case path.Under(Path{"C2", "plan"}) && !g.Plans:
		return fmt.Errorf("%s decides which tools run; give the layer an L4. or L6. id, or add C2.plan to its `writes`", name())
	}
	return nil
}

func validAt(op Op) bool {
	c := constraintAt(op.Path)
	return c == nil || op.Value == nil || c.valid(op.Value)
}

// writes reports whether every leaf of op lies under one of Writes.
func (g Grant) writes(op Op) bool {
	if slices.ContainsFunc(g.Writes, op.Path.Under) {
		return true
	}
	patch, _ := op.Value.(map[string]any)
	for key, v := range patch {
		if !op.merge || !g.writes(Op{Path: append(slices.Clip(op.Path), key), Value: v, merge: true}) {
			return false
		}
	}
	return len(patch) > 0
}

// holds checks one changed member of C4, C5 or C6.
func holds(before, after *Bundle, path Path, gated bool) error {
	old, had := before.Get(path...)
	now, has := after.Get(path...)
	c := constraintAt(path)
	switch {
	case c != nil && had && (!has || !jsonv.Equal(c.meet(old, now), now)):
		return fmt.Errorf("%s may only tighten, and is already %s", path, textfile.Clip(string(jsonv.Append(nil, old)), 80))
	case c != nil || path[0] == "C6":
		return nil
	case path[0] == "C5" && path[1] == "results":
		if _, ok := now.(map[string]any); has && !ok {
			return fmt.Errorf("%s must be an object, keyed by step", path)
		}
	case gated && had && !jsonv.Equal(old, now):
		// The host cannot tell whether a change to a key that it does not know loosens it.
		return fmt.Errorf("%s cannot change once the policy gate has run", textfile.Clip(path.String(), 80))
	}
	return nil
}
