package layers

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/trace"
)

// verifier is L8. It checks evidence, confidence, output schemas and the
// definition of done, and sends the work back to L7 while that could help.
type verifier struct {
	conf.Place
	Evidence      bool    `conf:"evidence"`
	MinConfidence float64 `conf:"min_confidence,max=1"`
	Done          string  `conf:"done"`

	done *expr.Program
}

func (l *verifier) check(c *config.Config, r *conf.Report) {
	if l.Done != "" {
		l.done = c.CEL.Condition(expr.Result, l.Done, l.At("done"), r)
	}
}

func (l *verifier) Run(_ context.Context, in *Input) (Output, error) {
	var out Output
	verdict, f := l.verify(in)
	out.Verdict = &verdict
	switch {
	case f == nil:
		out.decide("VERIFY_PASS", "%s", verdict.Reason)
	case in.RetryTo != "" && (f.Retryable && f.Code == failure.Tool || f.Code == failure.Verification):
		out.decide("VERIFY_RETRY", "%s", verdict.Reason)
		out.Control.BranchTo = in.RetryTo
	default:
		return out.refuse("VERIFY_FAIL", f)
	}
	return out, nil
}

func (l *verifier) verify(in *Input) (trace.Verification, *failure.Failure) {
	results := in.Context.Object("C5", "results")
	if f := stepFailure(in.Context); f != nil {
		verdict := trace.Verification{Status: trace.VerifyFail, Reason: f.Message}
		if len(results) > 0 {
			verdict.Status = trace.VerifyPartial
		}
		return verdict, f
	}
	result := in.result()
	if result == nil {
		return trace.Verification{Status: trace.VerifyPass, Reason: "Nothing ran, so there is nothing to verify"}, nil
	}
	needs := in.needs()
	needs.evidence, needs.confidence = needs.evidence || l.Evidence, max(needs.confidence, l.MinConfidence)
	var c checks
	c.requirements(needs, result)
	c.schemas(in, results, result)
	c.done(in, l.done, results, result)
	if in.Route != nil {
		c.done(in, in.Route.DoneCEL, results, result)
	}
	verdict := trace.Verification{Status: trace.VerifyPass, Reason: "Checked: " + strings.Join(append(c.passed, "no step failed"), "; ")}
	if value, ok := confidence(result); ok {
		verdict.Confidence = &value
	}
	f := c.failure()
	if f != nil {
		verdict.Status, verdict.Reason = trace.VerifyFail, f.Message
	}
	return verdict, f
}

// checks collects what was checked and how it went.
type checks struct{ passed, failed []string }

func (c *checks) note(ok bool, passed, failed string) {
	if ok {
		c.passed = append(c.passed, passed)
	} else {
		c.failed = append(c.failed, failed)
	}
}

func (c *checks) failure() *failure.Failure {
	if c.failed == nil {
		return nil
	}
	return failure.New(failure.Verification, "the result was not accepted: %s", strings.Join(c.failed, "; "))
}

func (c *checks) requirements(needs requirements, result any) {
	if needs.evidence {
		value, _ := jsonv.Get(result, "evidence_refs")
		refs, _ := jsonv.AsStrings(value)
		blank := func(ref string) bool { return strings.TrimSpace(ref) == "" }
		c.note(len(refs) > 0 && !slices.ContainsFunc(refs, blank), count(len(refs), "evidence ref"),
			"evidence is required, and evidence_refs is not a list of one or more references")
	}
	if needs.confidence > 0 {
		got, ok := confidence(result)
		if ok && got <= 1 {
			c.note(got >= needs.confidence, fmt.Sprintf("confidence %g", got), fmt.Sprintf("confidence %g is below the required %g", got, needs.confidence))
		} else {
			c.note(false, "", fmt.Sprintf("confidence of %g is required, and the result gives none from 0 to 1", needs.confidence))
		}
	}
}

func (c *checks) schemas(in *Input, results map[string]any, result any) {
	p, err := in.plan()
	if err != nil {
		c.note(false, "", err.Error())
	}
	for _, s := range p.Steps {
		output, ran := results[s.ID]
		if t := in.Gateway.Tool(s.Tool); ran && t != nil && t.Output != nil {
			faults := t.Output.Check(output)
			c.note(faults == nil, "output schema of "+t.Name, "the output of "+t.Name+" breaks its schema: "+strings.Join(faults, ", "))
		}
	}
	if in.Route != nil && in.Route.Output != nil {
		faults := in.Route.Output.Check(result)
		c.note(faults == nil, "the route's output schema", "it breaks the route's output_schema: "+strings.Join(faults, ", "))
	}
}

func (c *checks) done(in *Input, done *expr.Program, results map[string]any, result any) {
	if done == nil {
		return
	}
	vars := in.vars(results)
	vars.Result = result
	if holds, err := done.Holds(vars); err != nil {
		c.note(false, "", "the definition of done could not be evaluated: "+err.Error())
	} else {
		c.note(holds, "definition of done", "the definition of done does not hold: "+done.Source)
	}
}
