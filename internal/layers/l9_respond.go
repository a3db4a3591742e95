package layers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/trace"
)

// responder is L9. It leaves the redacted result payload at C2.response.
type responder struct{}

func (*responder) Run(_ context.Context, in *Input) (Output, error) {
	var out Output
	if in.Ending != "" {
		out.decide("ASSEMBLED_ERROR", "The run ends with %s", in.Ending)
		return out, nil
	}
	payload, finds, f := in.Assemble()
	if f != nil {
		return out.refuse("ASSEMBLED_ERROR", f)
	}
	out.Delta.Set(payload, "C2", "response")
	if len(in.Context.Object("C5", "results")) > 0 && in.Context.Value("C6", "verification") == nil {
		// The route's checks are for the result as it was, not as it is once redacted.
		out.Delta.Set(map[string]any{"status": trace.VerifyPass, "reason": "Checked by L9, since no L8 ran"}, "C6", "verification")
	}
	out.Refs, _ = jsonv.AsStrings(payload["evidence_refs"])
	out.Refs = out.Refs[:min(len(out.Refs), maxNotes)]
	out.decide("ASSEMBLED", "Prepared the result; redacted %s", count(finds, "value"))
	return out, nil
}

// Assemble returns the run's redacted result payload and the number of
// redactions. The engine calls it last, so that no stack can end without both.
func (in *Input) Assemble() (map[string]any, int, *failure.Failure) {
	result, f := in.outcome()
	if f != nil {
		return nil, 0, f
	}
	payload, isObject := result.(map[string]any)
	if !isObject {
		payload = map[string]any{"output": result}
	}
	if _, has := payload["decision_evidence"]; !has && in.Task.Needs.DecisionEvidence != "" && in.Task.Needs.DecisionEvidence != "none" {
		payload = jsonv.With(payload, "decision_evidence", in.decisionEvidence(payload))
	}
	hidden, finds := in.Redactor.Value(payload)
	payload = hidden.(map[string]any)
	if _, has := payload["text"]; !has && (in.Task.Needs.Format == "text" || in.Task.Needs.Format == "markdown") {
		payload = jsonv.With(payload, "text", prose(payload))
	}
	return payload, finds, nil
}

func (in *Input) outcome() (any, *failure.Failure) {
	// A layer may answer for a step that failed.
	if f := stepFailure(in.Context); f != nil && in.Context.Value("C2", "response") == nil {
		return nil, f
	}
	if in.Route != nil && in.Route.Response != nil && in.Context.Value("C2", "response") == nil {
		return in.Route.Response, nil
	}
	if result := in.result(); result != nil {
		return result, in.lastCheck(result)
	}
	if in.Route == nil && in.steps() == nil && in.Stack.Executes {
		return nil, failure.New(failure.NoRoute, "no route or tool has the intent %q%s", in.Task.Intent, conf.Suggest(in.Task.Intent, in.Caller.Callable())).
			By("routes", "add a route for it in lamina.yaml; the intent aee.capability.list lists those there are")
	}
	return in.textOnly("its path through stack " + in.Stack.ID + " runs none"), nil
}

// lastCheck holds an answer that rests on tools to what was required of it,
// on a path with no L8 too, and whatever layers made of it after L8.
func (in *Input) lastCheck(result any) *failure.Failure {
	if len(in.Context.Object("C5", "results")) == 0 {
		return nil
	}
	switch in.Context.Text("C6", "verification", "status") {
	case "":
		_, f := new(verifier).verify(in)
		return f
	case VerificationBypassed:
		return nil
	}
	var c checks
	c.requirements(requirements{in.Task.Needs.Evidence, in.Task.Needs.MinConfidence}, result)
	return c.failure()
}

// VerificationBypassed is the status at C6.verification once an L8 layer has been bypassed with permission.
const VerificationBypassed = "bypassed"

// retrieved is the result of a route that only searches, or nil.
func (in *Input) retrieved() any {
	documents, found := in.Context.Value("C3", "documents").([]any)
	if !found || in.Route == nil || in.steps() != nil {
		return nil
	}
	refs := make([]any, len(documents))
	for i, d := range documents {
		refs[i], _ = jsonv.Get(d, "ref")
	}
	return map[string]any{"documents": documents, "evidence_refs": refs}
}

// textOnly is the result of a run that calls no tool, and says what it would have called.
func (in *Input) textOnly(why string) map[string]any {
	var tools []string
	for _, s := range in.steps() {
		tools = append(tools, s.Tool)
	}
	summary := fmt.Sprintf("No tool was called for %s, because %s.", in.Task.Intent, why)
	if tools != nil {
		summary += " It would need " + strings.Join(tools, ", ") + "."
	}
	return map[string]any{"status": "NOT_EXECUTED", "summary": summary, "tools_not_called": jsonv.List(tools)}
}

// decisionEvidence is AEE's fragment of that name, at the level that the task asks for.
func (in *Input) decisionEvidence(payload map[string]any) map[string]any {
	var tools []string
	p, _ := in.plan() // A faulty plan ran no tool.
	for _, s := range p.Steps {
		if _, ran := in.Context.Get("C5", "results", s.ID); ran {
			tools = append(tools, s.Tool)
		}
	}
	action := "Answered without calling a tool"
	if tools != nil {
		action = "Called " + strings.Join(tools, ", ")
	}
	decision, reason := "Answered "+in.Task.Intent, action+" on stack "+in.Stack.ID+"."
	if status, ok := payload["status"].(string); ok {
		decision += " with status " + status
	}
	if verified := in.Context.Text("C6", "verification", "reason"); verified != "" {
		reason += " " + verified + "."
	}
	evidence := map[string]any{"decision": decision, "reason_summary": reason}
	if in.Task.Needs.DecisionEvidence == "minimal" {
		return evidence
	}
	evidence["inputs_used"] = jsonv.List(slices.Sorted(maps.Keys(in.Context.Object("C2", "input"))))
	evidence["tools_used"], evidence["action_taken"] = jsonv.List(tools), action
	if c, ok := confidence(payload); ok && c >= 0 && c <= 1 {
		evidence["confidence"] = payload["confidence"]
	}
	if in.Task.Needs.DecisionEvidence == "full" {
		refs, _ := jsonv.AsStrings(payload["evidence_refs"])
		documents, _ := in.Context.Value("C3", "documents").([]any)
		for _, d := range documents {
			value, _ := jsonv.Get(d, "ref")
			if ref, ok := value.(string); ok && !slices.Contains(refs, ref) {
				refs = append(refs, ref)
			}
		}
		evidence["context_refs"] = jsonv.List(append(refs, in.Task.ID))
	}
	return evidence
}

// prose is the result for a reader: its own summary if it has one, or else a line for each member.
func prose(payload map[string]any) string {
	for _, key := range []string{"summary", "output"} {
		if s, ok := payload[key].(string); ok {
			return s
		}
	}
	var lines []string
	for _, key := range slices.Sorted(maps.Keys(payload)) {
		lines = append(lines, fmt.Sprintf("- %s: %s", key, jsonv.Append(nil, payload[key])))
	}
	return strings.Join(lines, "\n")
}
