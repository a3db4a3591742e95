package layers

import (
	"maps"
	"slices"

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

// stepFailure returns a failure in C5.errors, or nil. It prefers a cause to a step that was held up.
func stepFailure(context *bundle.Bundle) *failure.Failure {
	errors := context.Object("C5", "errors")
	var f *failure.Failure
	for _, id := range slices.Sorted(maps.Keys(errors)) {
		if f == nil || f.Rule == dependencyRule {
			f = &failure.Failure{}
			_ = jsonv.Into(errors[id], f) // Only L7 writes here, and it writes a Failure.
		}
	}
	return f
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

// result returns what the run would answer with now, before redaction, or nil if it has nothing.
func (in *Input) result() any {
	if response := in.Context.Value("C2", "response"); response != nil {
		return response
	}
	if results := in.Context.Object("C5", "results"); len(results) > 0 {
		return combined(results)
	}
	return in.retrieved()
}
