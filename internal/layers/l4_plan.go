package layers

import (
	"context"
	"strings"
)

// planner is L4. It expands the route into steps, and makes no plan that policy already rules out.
type planner struct{}

func (*planner) Run(ctx context.Context, in *Input) (Output, error) {
	var out Output
	p, err := in.plan()
	if err != nil {
		return out, err
	}
	dropped := !in.Stack.Executes && len(p.Steps) > 0
	if dropped {
		p.Steps = nil
	}
	outline := make([]string, len(p.Steps))
	for i, s := range p.Steps {
		args := s.Args
		if args == nil {
			args, _ = in.bind(s, nil) // Only for the record of a refusal.
		}
		if f := in.Caller.Preflight(ctx, s.Tool, args); f != nil {
			return out.refuse("PLAN_REFUSED", f)
		}
		if outline[i] = s.Tool; len(s.Needs) > 0 {
			outline[i] += " (after " + strings.Join(s.Needs, ", ") + ")"
		}
	}
	out.Delta.Set(p.value(), "C2", "plan")
	switch {
	case dropped:
		out.decide("PLAN_TEXT_ONLY", "Stack %s runs no tools, so the plan has no steps", in.Stack.ID)
	case len(p.Steps) == 0:
		out.decide("PLAN_EMPTY", "The intent %s calls no tool", in.Task.Intent)
	default:
		out.decide("PLANNED", "%s: %s", count(len(p.Steps), "step"), strings.Join(outline, ", "))
	}
	return out, nil
}
