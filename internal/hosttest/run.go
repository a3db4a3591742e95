package hosttest

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/engine"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/runtime/aee"
)

// Run is a finished run with its records.
type Run struct {
	engine.Outcome
	Records   [][]byte
	Envelopes []aee.Envelope
	t         testing.TB
}

// Events decodes the payloads of the records with an intent.
func Events[T any](r *Run, intent string) []T {
	var events []T
	for _, e := range r.Envelopes {
		if e.Intent == intent {
			var event T
			require.NoError(r.t, json.Unmarshal(jsonv.Append(nil, e.Payload), &event))
			events = append(events, event)
		}
	}
	return events
}

// Path lists the layers that were entered, in order, without the .x of the standard ids.
func (r *Run) Path() string {
	var names []string
	for _, e := range Events[trace.Enter](r, trace.IntentEnter) {
		names = append(names, strings.ReplaceAll(e.Name(), ".x", ""))
	}
	return strings.Join(names, " ")
}

// Decisions returns all that a layer decided.
func (r *Run) Decisions(layer string) []abi.Decision {
	var all []abi.Decision
	for _, d := range Events[trace.Decision](r, trace.IntentDecision) {
		if d.Name() == layer {
			all = append(all, d.Decisions...)
		}
	}
	return all
}

// Codes returns the codes of Decisions.
func (r *Run) Codes(layer string) []string {
	var codes []string
	for _, d := range r.Decisions(layer) {
		codes = append(codes, d.Code)
	}
	return codes
}

// Saw returns the context that a script layer with show: true was last given.
func (r *Run) Saw(layer string) string {
	decisions := r.Decisions(layer)
	require.NotEmpty(r.t, decisions, r.Timeline())
	return decisions[len(decisions)-1].Reason
}

// Summary returns the run's last record.
func (r *Run) Summary() trace.Summary { return Events[trace.Summary](r, trace.IntentSummary)[0] }

// Timeline is the run as `lamina trace` shows it.
func (r *Run) Timeline() string {
	var b strings.Builder
	require.NoError(r.t, trace.Timeline(&b, r.Records))
	return b.String()
}

// Text is all of the run's records.
func (r *Run) Text() string { return string(bytes.Join(r.Records, []byte("\n"))) }

// Result requires a result, and returns its payload without run_id, as canonical JSON.
func (r *Run) Result() string {
	r.t.Helper()
	require.Nil(r.t, r.Failure, r.Timeline())
	payload := jsonv.With(r.Envelope.Payload, "run_id", nil)
	delete(payload, "run_id")
	return string(jsonv.Append(nil, payload))
}

// Fails requires an error with a code, whose message or hint has each of parts.
func (r *Run) Fails(code failure.Code, parts ...string) failure.Failure {
	r.t.Helper()
	require.NotNil(r.t, r.Failure, r.Timeline())
	require.Equal(r.t, code, r.Failure.Code, r.Timeline())
	for _, part := range parts {
		require.Contains(r.t, r.Failure.Message+" | "+r.Failure.Hint, part)
	}
	return *r.Failure
}

// check holds the trace to what every run promises.
func (r *Run) check(key ed25519.PublicKey) {
	t := r.t
	t.Helper()
	ids, counts := map[string]bool{}, map[string]int{}
	for i, record := range r.Records {
		var e aee.Envelope
		require.NoError(t, e.UnmarshalJSON(record))
		require.NoError(t, e.Validate(), "%s", record)
		require.Equal(t, r.Envelope.Corr, e.Corr)
		require.False(t, ids[e.ID], "the id %s is used twice", e.ID)
		require.True(t, i == 0 || ids[e.ReplyTo], "%s replies to no earlier record", record)
		_, err := trace.CheckAction(record, key)
		require.NoError(t, err)
		ids[e.ID], r.Envelopes = true, append(r.Envelopes, e)
		counts[e.Intent]++
	}
	last := len(r.Envelopes) - 1
	require.Equal(t, aee.Task, r.Envelopes[0].Type)
	require.Equal(t, r.Envelope.ID, r.Envelopes[last-1].ID, "the answer is recorded")
	require.Equal(t, trace.IntentSummary, r.Envelopes[last].Intent)
	require.Equal(t, counts[trace.IntentEnter], counts[trace.IntentExit])

	summary := r.Summary()
	attempts := int(summary.Spend.ToolCalls + summary.Spend.Refused)
	require.Equal(t, []int{attempts, attempts, attempts}, []int{counts[trace.IntentRequest], counts[trace.IntentResult], counts[trace.IntentAudit]})
	require.LessOrEqual(t, summary.Spend.Cents, summary.Spend.BudgetCents)
	r.checkPath(summary)
}

// checkPath rebuilds the path from the events, and follows the context's digest along it.
func (r *Run) checkPath(summary trace.Summary) {
	var entered []string
	left := map[string]bool{}
	// Each context that a layer is given came out of a layer or a patch, or is a join of several.
	made := map[string]bool{}
	for _, e := range r.Envelopes {
		var event struct {
			trace.Enter
			Delta json.RawMessage
		}
		if !slices.Contains([]string{trace.IntentEnter, trace.IntentExit, trace.IntentPatch}, e.Intent) {
			continue
		}
		require.NoError(r.t, json.Unmarshal(jsonv.Append(nil, e.Payload), &event))
		switch e.Intent {
		case trace.IntentEnter:
			for _, name := range event.After {
				require.True(r.t, left[name], "%s runs after %s, which has not ended", event.Name(), name)
			}
			require.True(r.t, made[event.Digests.In] || len(event.After) > 1, "the context of %s comes from nowhere\n%s", event.Name(), r.Timeline())
			entered = append(entered, event.Name())
		case trace.IntentExit:
			left[event.Name()] = true
		}
		made[event.Digests.Out] = true
	}
	require.ElementsMatch(r.t, summary.Executed, entered)
}
