package engine

import (
	"context"
	"time"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/runtime/aee"
)

// tally is what the summary reports. It is guarded by the run's lock.
type tally struct {
	executed, bypasses, skipped []string
	notices                     []string
	lastBranch                  *string
	decisions                   map[string]int
}

func (r *run) entered(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.executed = append(r.executed, name)
}

func (r *run) notice(text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notices = append(r.notices, text)
}

func (r *run) bypassed(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.bypasses = append(r.bypasses, name)
}

func (r *run) noteSkipped(w *walk) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range w.stack.Order {
		if !w.slots[n.Rank].reached {
			r.skipped = append(r.skipped, w.name(n))
		}
	}
}

func (r *run) branch(b trace.Branch) {
	r.Trace.Event(trace.IntentBranch, b)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lastBranch = &b.To
}

// maxDecisionCodes keeps the summary small whatever codes plugins make up.
const maxDecisionCodes = 200

func (r *run) decided(decisions []abi.Decision) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.decisions == nil {
		r.decisions = map[string]int{}
	}
	for _, d := range decisions {
		code := r.Trace.Name(d.Code)
		if r.decisions[code] == 0 && len(r.decisions) >= maxDecisionCodes {
			code = "OTHER"
		}
		r.decisions[code]++
	}
}

// finish records the answer and the summary, and waits until the run is durable.
// last is nil for a task that never entered a stack.
func (r *run) finish(ctx context.Context, last *state, f *failure.Failure) Outcome {
	var payload map[string]any
	if f == nil && !r.Known {
		f = r.UnknownPrincipal()
	}
	// On a stack with no policy layer and no tool, nothing else has looked at this.
	if f == nil && r.Task.Needs.HumanApproval {
		f = gateway.TaskApproval()
	}
	if f == nil {
		in := layers.Input{Run: r.Run, Context: last.context, Caller: r.Calls.Stack(gateway.View{Context: last.context})}
		payload, _, f = in.Assemble()
	}
	outcome := r.outcome(payload, f)
	summary := r.summary(outcome, last)
	r.Trace.Envelope(outcome.Envelope)
	r.Trace.Event(trace.IntentSummary, summary)
	if r.ended != nil {
		r.ended()
	}
	if err := r.Trace.Close(ctx, summary.Outcome); err != nil {
		return r.outcome(nil, failure.Unrecorded(err))
	}
	return outcome
}

func (r *run) outcome(payload map[string]any, f *failure.Failure) Outcome {
	kind := aee.Result
	if f = r.Trace.Failure(f); f != nil {
		// Sending the task again would repeat whatever was written.
		f.Retryable = f.Retryable && !r.Calls.Wrote()
		kind, payload = aee.Error, f.Payload()
	}
	t := r.Task
	return Outcome{RunID: r.ID, Failure: f, Notices: r.notices, Envelope: aee.Envelope{
		V: "1", ID: r.Trace.NextID(), TS: trace.Timestamp(time.Now()), Type: kind, From: trace.Orchestrator, To: t.From,
		Intent: t.Intent, Corr: t.Corr, ReplyTo: t.ID, Trace: t.Trace, Priority: t.Priority, Requires: t.Requires,
		Payload: jsonv.With(payload, "run_id", r.ID),
	}}
}

func (r *run) summary(o Outcome, last *state) trace.Summary {
	list := func(names []string) []string { return append([]string{}, names...) }
	s := trace.Summary{
		Principal: r.Principal.ID, Generation: r.Generation, Outcome: trace.OutcomeResult,
		LayerCount: len(r.executed), Executed: list(r.executed), Bypassed: list(r.bypasses), Skipped: list(r.skipped),
		BranchTaken: r.lastBranch, Decisions: r.decisions, Spend: r.Calls.Spend(), TimingMS: trace.Millis(time.Since(r.started)),
	}
	if s.Decisions == nil {
		s.Decisions = map[string]int{}
	}
	if last != nil {
		s.StackID, s.Context = r.Stack.ID, last.context.Digest()
	}
	if o.Failure != nil {
		if s.Outcome, s.ErrorCode = trace.OutcomeError, o.Failure.Code; o.Waiting() {
			s.Outcome = trace.OutcomeWaiting
		}
	}
	return s
}
