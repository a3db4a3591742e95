package layers

import (
	"fmt"
	"maps"
	"slices"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// plan is C2.plan. It is data that a plugin may write, so nothing in it is ever evaluated.
type plan struct {
	Steps []step
	// Done is the route's definition of done, for layers to read.
	Done string
	// Shaped says that L6 has made the Args that are there.
	Shaped bool
}

type step struct {
	ID    string
	Tool  string
	Needs []string
	// Args, when absent, are bound from the route or are the task's payload.
	Args map[string]any
	// ShapedFrom is the digest of the input that L6 made Args from. If a later layer changes the input they are made again.
	ShapedFrom string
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

// read is the reverse of value. It shares the arguments with the context, which may be large.
func (p *plan) read(written any) error {
	var steps []any
	if err := readObject(written, member{"steps", &steps}, member{"done", &p.Done}, member{"shaped", &p.Shaped}); err != nil {
		return err
	}
	p.Steps = make([]step, len(steps))
	for i := range steps {
		s := &p.Steps[i]
		err := readObject(steps[i], member{"id", &s.ID}, member{"tool", &s.Tool}, member{"needs", &s.Needs}, member{"args", &s.Args}, member{"shaped_from", &s.ShapedFrom})
		if err != nil {
			return fmt.Errorf("step %d: %w", i+1, err)
		}
	}
	return nil
}

// member is a key, and a pointer to where its value goes.
type member struct {
	key  string
	into any
}

func readObject(v any, members ...member) error {
	object, ok := v.(map[string]any)
	if !ok {
		return fmt.Errorf("it is %s", jsonv.Kind(v))
	}
	for key, v := range object {
		i := slices.IndexFunc(members, func(m member) bool { return m.key == key })
		if i < 0 {
			return fmt.Errorf("unknown key %q", key)
		}
		switch into := members[i].into.(type) {
		case *string:
			*into, ok = v.(string)
		case *bool:
			*into, ok = v.(bool)
		case *[]string:
			*into, ok = jsonv.AsStrings(v)
		case *[]any:
			*into, ok = v.([]any)
		case *map[string]any:
			*into, ok = v.(map[string]any)
		}
		if !ok && v != nil {
			return fmt.Errorf("%s cannot be %s", key, jsonv.Kind(v))
		}
	}
	return nil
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
	if err := p.read(written); err != nil {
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
