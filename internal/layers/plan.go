package layers

import (
	"fmt"
	"maps"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// plan is C2.plan. It is data that a plugin may write, so nothing in it is ever evaluated.
type plan struct {
	Steps []step `json:"steps"`
	// Done is the route's definition of done, for layers to read.
	Done string `json:"done,omitempty"`
	// Shaped says that L6 has made the Args that are there.
	Shaped bool `json:"shaped,omitempty"`
}

type step struct {
	ID    string   `json:"id"`
	Tool  string   `json:"tool"`
	Needs []string `json:"needs,omitempty"`
	// Args, when absent, are bound from the route or are the task's payload.
	Args map[string]any `json:"args,omitzero"`
	// ShapedFrom is the digest of the input that L6 made Args from. If a later layer changes the input they are made again.
	ShapedFrom string `json:"shaped_from,omitempty"`
}

const maxSteps = 1000

// value returns the plan as it stands in the context.
func (p plan) value() map[string]any {
	steps := make([]any, len(p.Steps))
	for i, s := range p.Steps {
		object := map[string]any{"id": s.ID, "tool": s.Tool, "needs": jsonv.List(s.Needs)}
		if s.Args != nil {
			object["args"] = s.Args
		}
		if s.ShapedFrom != "" {
			object["shaped_from"] = s.ShapedFrom
		}
		steps[i] = object
	}
	object := map[string]any{"steps": steps, "shaped": p.Shaped}
	if p.Done != "" {
		object["done"] = p.Done
	}
	return object
}

// steps returns what the task asks for, according to the configuration.
func (r *Run) steps() []*config.Step {
	if r.Task.Tool != "" {
		return []*config.Step{{ID: "call", Tool: r.Task.Tool}}
	}
	return r.stepsFor(r.Task.Intent, r.Route)
}

func (r *Run) stepsFor(intent string, route *config.Route) []*config.Step {
	if route != nil && (route.Steps != nil || route.Response != nil) {
		return route.Steps
	}
	if r.Gateway.Tool(intent) != nil {
		return []*config.Step{{ID: config.StepID(intent), Tool: intent}}
	}
	return nil
}

// plan returns C2.plan, or the route's plan when no layer has made one.
func (in *Input) plan() (plan, error) {
	var p plan
	written, present := in.Context.Get("C2", "plan")
	if !present {
		for _, s := range in.steps() {
			p.Steps = append(p.Steps, step{ID: s.ID, Tool: s.Tool, Needs: s.Needs})
		}
		if in.Route != nil {
			p.Done = in.Route.Done
		}
		return p, nil
	}
	if err := jsonv.Into(written, &p); err != nil {
		return p, fmt.Errorf("C2.plan is not {steps: [{id, tool, args, needs}]}: %w", err)
	}
	if len(p.Steps) > maxSteps {
		return p, fmt.Errorf("C2.plan has more than %d steps", maxSteps)
	}
	needs := make([]config.Need, len(p.Steps))
	for i := range p.Steps {
		s := &p.Steps[i]
		if s.ID == "" {
			s.ID = config.StepID(s.Tool)
		}
		if !config.ValidStepID(s.ID) || s.Tool == "" {
			return p, fmt.Errorf("C2.plan: step %d needs a tool, and an id of letters, digits, dashes and underscores", i+1)
		}
		needs[i] = config.Need{ID: s.ID, Needs: s.Needs}
	}
	if faults := config.CheckNeeds(needs); faults != nil {
		return p, fmt.Errorf("C2.plan: %s", faults[0].Message)
	}
	return p, nil
}

// configured returns the route's entry for a step, or nil for one that a layer added.
func (in *Input) configured(s step) *config.Step {
	for _, c := range in.steps() {
		if c.ID == s.ID && c.Tool == s.Tool {
			return c
		}
	}
	return nil
}

// bind makes a step's arguments from the route, the input and earlier results.
func (in *Input) bind(s step, results map[string]any) (map[string]any, *failure.Failure) {
	c := in.configured(s)
	if c == nil || c.Fixed == nil && c.Computed == nil {
		if input := in.Context.Object("C2", "input"); input != nil {
			return input, nil
		}
		return map[string]any{}, nil
	}
	args := make(map[string]any, len(c.Fixed)+len(c.Computed))
	maps.Copy(args, c.Fixed)
	for _, name := range config.Names(c.Computed) {
		value, err := c.Computed[name].Eval(in.vars(results))
		if err != nil {
			return nil, failure.New(failure.Arguments, "argument %q of step %s: %v", name, s.ID, err).By("args_from", "see %s", c.At("args_from", name))
		}
		if value != nil {
			args[name] = value
		}
	}
	return args, nil
}
