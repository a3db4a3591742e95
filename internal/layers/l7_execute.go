package layers

import (
	"context"
	"maps"
	"slices"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// executor is L7. It runs the plan's steps through the gateway, each as soon as
// those that it needs have succeeded, and puts every outcome in C5.
type executor struct {
	conf.Place
	// Steps limits the layer to some of the plan, so that branches can share it. Nil means all.
	Steps []string `conf:"steps"`
}

type stepOutcome struct {
	step    step
	result  any
	failure *failure.Failure
}

func (l *executor) Run(ctx context.Context, in *Input) (Output, error) {
	var out Output
	p, err := in.plan()
	if err != nil {
		return out, err
	}
	results := maps.Clone(in.Context.Object("C5", "results"))
	if results == nil {
		results = map[string]any{}
	}
	todo := l.pending(in, p, results)
	if len(todo) == 0 {
		return decided("NOTHING_TO_RUN", "The plan has no step left for this layer")
	}
	outcomes := runSteps(ctx, in, p.Shaped, todo, results)

	// A merge patch would drop a null result, so each outcome is set whole.
	failed := 0
	for _, s := range todo {
		o := outcomes[s.ID]
		if o.failure == nil {
			if o.result == nil {
				o.result = map[string]any{"output": nil}
			}
			out.Delta.Set(o.result, "C5", "results", s.ID)
			if in.Attempt > 0 {
				out.Delta.Set(nil, "C5", "errors", s.ID)
			}
			continue
		}
		failed++
		o.failure.Layer = in.Caller.Where().Name()
		if in.Attempt > 0 {
			out.Delta.Set(nil, "C5", "results", s.ID)
		}
		out.Delta.Set(o.failure.Payload(), "C5", "errors", s.ID)
		out.decide("STEP_FAILED", "%s: %s", s.ID, o.failure.Message)
	}
	out.decide("EXECUTED", "%d of %s succeeded", len(todo)-failed, count(len(todo), "step"))
	return out, nil
}

// pending returns the steps to run now, and takes their old results out of results.
func (l *executor) pending(in *Input, p plan, results map[string]any) []step {
	errors := in.Context.Object("C5", "errors")
	var todo []step
	for _, s := range p.Steps {
		_, succeeded := results[s.ID]
		_, failed := errors[s.ID]
		// A retry repeats the steps that failed, or all of them if none did and the result was found wanting.
		again := in.Attempt > 0 && (failed || len(errors) == 0)
		if (l.Steps == nil || slices.Contains(l.Steps, s.ID)) && (again || !succeeded && !failed) {
			todo = append(todo, s)
			delete(results, s.ID)
		}
	}
	return todo
}

// runSteps owns results, and gives each step that it starts its arguments already made.
func runSteps(ctx context.Context, in *Input, shaped bool, todo []step, results map[string]any) map[string]stepOutcome {
	limit := max(1, int64(in.Within.Defaults.MaxParallel))
	if parallel, set := in.Context.Ceiling("max_parallel"); set {
		limit = max(1, min(limit, parallel))
	}
	waiting, dependants := map[string]int{}, map[string][]step{}
	for _, s := range todo {
		waiting[s.ID] = 0
	}
	var ready []step
	for _, s := range todo {
		for _, id := range s.Needs {
			if _, runsHere := waiting[id]; runsHere {
				waiting[s.ID]++
				dependants[id] = append(dependants[id], s)
			}
		}
		if waiting[s.ID] == 0 {
			ready = append(ready, s)
		}
	}
	outcomes := make(map[string]stepOutcome, len(todo))
	done := make(chan stepOutcome, len(todo))
	for running := int64(0); len(outcomes) < len(todo); running-- {
		for ; len(ready) > 0 && running < limit; running++ {
			s := ready[0]
			ready = ready[1:]
			args, f := in.arguments(s, shaped, results)
			call := func() {
				result, f := in.Caller.Call(ctx, s.Tool, args)
				done <- stepOutcome{s, result, f}
			}
			switch {
			case f != nil:
				done <- stepOutcome{step: s, failure: f}
			case running == 0 && len(ready) == 0:
				call()
			default:
				go call()
			}
		}
		o := <-done
		if outcomes[o.step.ID] = o; o.failure == nil {
			results[o.step.ID] = o.result
		}
		for _, s := range dependants[o.step.ID] {
			if waiting[s.ID]--; waiting[s.ID] == 0 {
				ready = append(ready, s)
			}
		}
	}
	return outcomes
}

// dependencyRule marks the failure of a step that never started.
const dependencyRule = "needs"

func (in *Input) arguments(s step, shaped bool, results map[string]any) (map[string]any, *failure.Failure) {
	for _, id := range s.Needs {
		if _, ok := results[id]; !ok {
			return nil, failure.New(failure.Tool, "step %s did not run, because step %s has no result", s.ID, id).By(dependencyRule, "see why step %s failed", id)
		}
	}
	args := s.Args
	if args == nil || s.ShapedFrom != "" && s.ShapedFrom != jsonv.Digest(in.Context.Value("C2", "input")) {
		var f *failure.Failure
		// The expressions may return part of the map itself, which changes as steps end.
		if args, f = in.bind(s, maps.Clone(results)); f != nil {
			return nil, f
		}
	} else if shaped {
		return args, nil
	}
	// Whatever L6 has not shaped is shaped here, so that no path hands a tool what should be redacted.
	args, _, _ = in.shape(s.Tool, args)
	return args, nil
}
