// Package trace is the record of a run: the events' shapes, the recorder that
// redacts and writes them, and the timeline that shows them to people.
// docs/traces.md is the reference.
package trace

import (
	"encoding/json"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// The intents of the records that the host writes.
const (
	IntentSelect   = "aocl.stack.select"
	IntentEnter    = "aocl.layer.enter"
	IntentExit     = "aocl.layer.exit"
	IntentDecision = "aocl.layer.decision"
	IntentPatch    = "aocl.context.patch"
	IntentBranch   = "aocl.control.branch"
	IntentBypass   = "aocl.control.bypass"
	IntentVerify   = "aocl.verify.result"
	IntentSummary  = "aocl.run.summary"
	IntentAudit    = "adcs.audit"
	IntentRequest  = "lamina.action.request"
	IntentResult   = "lamina.action.result"
	IntentLog      = "lamina.plugin.log"
	IntentFetch    = "lamina.http.request"
	IntentRefute   = "lamina.context.refute"
)

// Where places an event in a stack.
type Where struct {
	StackID string `json:"stack_id,omitempty"`
	// Within is the path of sub-stack nodes that lead here, joined by "/".
	Within string `json:"within,omitempty"`
	Layer  Layer  `json:"layer,omitzero"`
}

// Name is the layer's id, after the sub-stack nodes that hold it.
func (w Where) Name() string {
	if w.Within == "" {
		return w.Layer.ID
	}
	return w.Within + "/" + w.Layer.ID
}

// Layer identifies a layer.
type Layer struct {
	ID      string `json:"id"`
	Version string `json:"version"`
}

// Digests are those of the context before and after a layer.
type Digests struct {
	In  string `json:"context_in"`
	Out string `json:"context_out,omitempty"`
}

// Select is aocl.stack.select.
type Select struct {
	Where
	Version    string `json:"version"`
	Mode       string `json:"mode"`
	Reason     string `json:"reason"`
	Principal  string `json:"principal"`
	Generation string `json:"generation"`
}

// Enter is aocl.layer.enter.
type Enter struct {
	Where
	Ref    string `json:"ref"`
	Module string `json:"module,omitempty"`
	// After lists the layers whose output this one takes: several at a join.
	After   []string `json:"after"`
	Attempt int      `json:"attempt,omitempty"`
	Digests Digests  `json:"digests"`
}

// Control holds the flags that a layer set.
type Control struct {
	HaltPipeline bool     `json:"halt_pipeline"`
	RequireHITL  bool     `json:"require_hitl,omitempty"`
	BranchTo     string   `json:"branch_to,omitempty"`
	BypassLayers []string `json:"bypass_layers,omitempty"`
}

// Decision is aocl.layer.decision.
type Decision struct {
	Where
	Decisions []abi.Decision `json:"decisions"`
	Refs      []string       `json:"refs,omitempty"`
	Digests   Digests        `json:"digests"`
	Control   Control        `json:"control"`
}

// Patch is aocl.context.patch. One with no layer is the host's own.
type Patch struct {
	Where
	Delta   json.RawMessage `json:"delta"`
	Digests Digests         `json:"digests"`
}

// The values of an Exit's status.
const (
	StatusOK      = "ok"
	StatusFailed  = "failed"
	StatusSkipped = "skipped" // failed, under on_error: skip
)

// Exit is aocl.layer.exit.
type Exit struct {
	Where
	Status      string           `json:"status"`
	Error       *failure.Failure `json:"error,omitempty"`
	TimingMS    float64          `json:"timing_ms"`
	Fuel        int64            `json:"fuel,omitempty"`
	MemoryBytes int64            `json:"memory_bytes,omitempty"`
	Digests     Digests          `json:"digests"`
}

// The kinds of Branch.
const (
	BranchEdge  = "edge"      // an edge's condition held
	BranchJump  = "branch_to" // a layer named the next one
	BranchRetry = "retry"     // L8 sent the work back
	BranchClose = "close"     // the run went to its closing layers
)

// Branch is aocl.control.branch.
type Branch struct {
	Where
	Kind   string `json:"kind"`
	From   string `json:"from"`
	To     string `json:"to"`
	Reason string `json:"reason"`
	// Skipped lists the layers that were jumped over.
	Skipped []string `json:"skipped,omitempty"`
}

// Bypass is aocl.control.bypass.
type Bypass struct {
	Where
	// RequestedBy is the authenticated principal, and Source what asked on its behalf.
	RequestedBy string   `json:"requested_by"`
	Roles       []string `json:"roles"`
	Source      string   `json:"source"`
	Layers      []string `json:"layers"`
	Allowed     bool     `json:"allowed"`
	Rule        string   `json:"rule"`
	Reason      string   `json:"reason"`
}

// The values of a Verification's status.
const (
	VerifyPass    = "pass"
	VerifyFail    = "fail"
	VerifyPartial = "partial" // some steps succeeded and others did not
)

// Verification is L8's verdict.
type Verification struct {
	Status     string   `json:"status"`
	Reason     string   `json:"reason"`
	Confidence *float64 `json:"confidence,omitempty"`
}

// Verify is aocl.verify.result.
type Verify struct {
	Where
	Verification Verification `json:"verification"`
}

// The values of a Summary's outcome.
const (
	OutcomeResult  = "result"
	OutcomeError   = "error"
	OutcomeWaiting = "waiting"
)

// Summary is aocl.run.summary.
type Summary struct {
	StackID    string       `json:"stack_id,omitempty"`
	Principal  string       `json:"principal"`
	Generation string       `json:"generation"`
	Outcome    string       `json:"outcome"`
	ErrorCode  failure.Code `json:"error_code,omitempty"`
	LayerCount int          `json:"layer_count"`
	Executed   []string     `json:"layers_executed"`
	Bypassed   []string     `json:"layers_bypassed"`
	// Skipped lists the layers that the run's path did not reach.
	Skipped []string `json:"layers_skipped"`
	// BranchTaken is the target of the last branch, or nil.
	BranchTaken *string `json:"branch_taken"`
	// Decisions counts the layers' decisions by code.
	Decisions map[string]int `json:"decisions"`
	Spend     Spend          `json:"spend"`
	TimingMS  float64        `json:"timing_ms_total"`
	Context   string         `json:"context_digest,omitempty"`
}

// Spend is what a run used.
type Spend struct {
	Cents       int64 `json:"cents"`
	BudgetCents int64 `json:"budget_cents"`
	ToolCalls   int64 `json:"tool_calls"`
	Refused     int64 `json:"tool_calls_refused"`
	Fuel        int64 `json:"fuel"`
	EgressBytes int64 `json:"egress_bytes"`
}

// Audit is adcs.audit: the ADCS entry, and the action envelope that has the rest.
type Audit struct {
	adcs.AuditEntry
	Action string `json:"action"`
}

// Log is lamina.plugin.log: what one invocation printed or logged.
type Log struct {
	Where
	Plugin string `json:"plugin"`
	// Stream is stdout, stderr or a log level.
	Stream string `json:"stream"`
	Text   string `json:"text"`
}

// Fetch is lamina.http.request: one request that a plugin asked for, or one redirect of it.
type Fetch struct {
	Where
	Plugin        string           `json:"plugin"`
	Method        string           `json:"method"`
	URL           string           `json:"url"`
	Status        int              `json:"status,omitempty"`
	SentBytes     int64            `json:"sent_bytes"`
	ReceivedBytes int64            `json:"received_bytes"`
	TimingMS      float64          `json:"timing_ms"`
	Error         *failure.Failure `json:"error,omitempty"`
}

// Refute is lamina.context.refute: a principal's objection to one of its records.
type Refute struct {
	Principal string `json:"principal"`
	Envelope  string `json:"envelope"`
	Reason    string `json:"reason"`
}
