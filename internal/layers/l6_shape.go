package layers

import (
	"context"
	"maps"
	"slices"

	"github.com/lamina-run/lamina/internal/jsonv"
)

// shaper is L6. It makes each step's arguments: bound, redacted, and fitted to the tool's schema.
type shaper struct{}

func (*shaper) Run(_ context.Context, in *Input) (Output, error) {
	var out Output
	p, err := in.plan()
	if err != nil {
		return out, err
	}
	p.Shaped = true
	var fitted []string
	ready, redacted := 0, 0
	inputDigest := jsonv.Digest(in.Context.Value("C2", "input"))
	for i := range p.Steps {
		s := &p.Steps[i]
		if s.Args == nil || s.ShapedFrom != "" {
			if c := in.configured(*s); c != nil && c.Computed != nil {
				continue // Its expressions read results, or context that later layers may still change.
			}
			s.Args, _ = in.bind(*s, nil) // Only an expression can fail.
			s.ShapedFrom = inputDigest
		}
		args, changed, finds := in.shape(s.Tool, s.Args)
		s.Args, fitted, ready, redacted = args, append(fitted, changed...), ready+1, redacted+finds
	}
	out.Delta.Set(p.value(), "C2", "plan")
	out.decide("SHAPED", "Arguments for %d of %s are ready; redacted %s; converted or defaulted: %s",
		ready, count(len(p.Steps), "step"), count(redacted, "value"), orNone(fitted))
	return out, nil
}

// shape returns args as a tool should get them, the names that it fitted and the number of redactions.
func (in *Input) shape(tool string, args map[string]any) (shaped map[string]any, fitted []string, finds int) {
	t := in.Gateway.Tool(tool)
	var kept map[string]any
	if t != nil && len(t.Entry.UnredactedArgs) > 0 {
		exempt := func(name string, _ any) bool { return slices.Contains(t.Entry.UnredactedArgs, name) }
		kept, args = maps.Clone(args), maps.Clone(args)
		maps.DeleteFunc(args, exempt)
		maps.DeleteFunc(kept, func(name string, v any) bool { return !exempt(name, v) })
	}
	hidden, finds := in.Redactor.Value(args)
	shaped = hidden.(map[string]any)
	maps.Copy(shaped, kept) // With anything kept, shaped is this call's own map.
	if t != nil {
		shaped, fitted = t.Input.Shape(shaped)
	}
	return shaped, fitted, finds
}
