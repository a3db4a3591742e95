package layers

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// combined returns the one step's result, or for several an object that holds
// them all with their evidence and the lowest confidence.
func combined(results map[string]any) any {
	ids := slices.Sorted(maps.Keys(results))
	if len(ids) == 1 {
		return results[ids[0]]
	}
	all := map[string]any{"results": results}
	var evidence []any
	for _, id := range ids {
		refs, _ := jsonv.Get(results[id], "evidence_refs")
		list, _ := refs.([]any)
		evidence = append(evidence, list...)
		if c, ok := confidence(results[id]); ok {
			if least, set := confidence(all); !set || c < least {
				all["confidence"] = jsonv.Float(c)
			}
		}
	}
	if evidence != nil {
		all["evidence_refs"] = evidence
	}
	return all
}

func confidence(result any) (float64, bool) {
	v, _ := jsonv.Get(result, "confidence")
	return jsonv.AsFloat(v)
}

// stepFailures returns the failures in C5.errors, causes before the steps that they held up.
func stepFailures(context *bundle.Bundle) []*failure.Failure {
	errors := context.Object("C5", "errors")
	var failures []*failure.Failure
	for _, id := range slices.Sorted(maps.Keys(errors)) {
		f := &failure.Failure{}
		if jsonv.Into(errors[id], f) != nil || f.Code == "" {
			f = failure.New(failure.Tool, "step %s failed: %s", id, jsonv.Append(nil, errors[id]))
		}
		failures = append(failures, f)
	}
	heldUp := func(f *failure.Failure) int { return strings.Count(f.Rule, dependencyRule) }
	slices.SortStableFunc(failures, func(a, b *failure.Failure) int { return cmp.Compare(heldUp(a), heldUp(b)) })
	return failures
}

// requirements is what a result must have.
type requirements struct {
	evidence   bool
	confidence float64
}

// needs gathers the requirements of the task, the route and C6.
func (in *Input) needs() requirements {
	least, _ := jsonv.AsFloat(in.Context.Value("C6", "min_confidence"))
	r := requirements{
		evidence:   in.Task.Needs.Evidence || in.Context.Value("C6", "evidence_required") == true,
		confidence: max(in.Task.Needs.MinConfidence, least),
	}
	if in.Route != nil {
		r.evidence, r.confidence = r.evidence || in.Route.Evidence, max(r.confidence, in.Route.MinConfidence)
	}
	return r
}
