// Package failure is why a run, a layer or a tool call did not succeed, in the
// one form that becomes an AEE error payload, an ACCP error frame and a record.
package failure

import (
	"context"
	"errors"
	"fmt"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// Code is an AEE error payload's code.
type Code string

// The codes, which docs/tasks.md lists.
const (
	BadTask      Code = "E_BAD_TASK"
	Identity     Code = "E_IDENTITY"
	NoRoute      Code = "E_NO_ROUTE"
	Denied       Code = "E_POLICY_DENIED"
	Approval     Code = "E_APPROVAL_REQUIRED"
	Budget       Code = "E_BUDGET"
	NoTool       Code = "E_TOOL_NOT_FOUND"
	Arguments    Code = "E_BAD_ARGUMENTS"
	Tool         Code = "E_TOOL_FAILED"
	Layer        Code = "E_LAYER_FAILED"
	Condition    Code = "E_CONDITION"
	Halted       Code = "E_HALTED"
	Verification Code = "E_VERIFICATION"
	Timeout      Code = "E_TIMEOUT"
	Cancelled    Code = "E_CANCELLED"
	Ledger       Code = "E_LEDGER"
)

var accpCodes = map[Code]accp.Code{
	Identity: accp.PolicyDenied, Denied: accp.PolicyDenied, Approval: accp.PolicyDenied,
	Budget: accp.BudgetExceeded, NoTool: accp.ToolNotFound, Arguments: accp.ToolSchemaMismatch,
	Tool: accp.ToolExecFailed, Timeout: accp.Timeout, Cancelled: accp.Timeout, Ledger: accp.InternalError,
}

// Failure is an AEE error payload. Its fields are in the order of their keys, since it is signed.
type Failure struct {
	ACCP accp.Code `json:"accp_code,omitempty"`
	ADCS *ADCS     `json:"adcs,omitempty"`
	Code Code      `json:"code"`
	// Hint says what would permit the work, and Rule what refused it.
	Hint  string `json:"hint,omitempty"`
	Layer string `json:"layer,omitempty"`
	// Limit is the kind of sandbox fault, such as fuel or trap.
	Limit     string `json:"limit,omitempty"`
	Message   string `json:"message"`
	Retryable bool   `json:"retryable"`
	Rule      string `json:"rule,omitempty"`
	Tool      string `json:"tool,omitempty"`
}

// ADCS is the delegation chain's own error.
type ADCS struct {
	Code                 int    `json:"code"`
	Error                string `json:"error"`
	RemainingBudgetCents *int64 `json:"remainingBudgetCents,omitempty"`
}

// New returns a failure with the ACCP code that goes with code.
func New(code Code, format string, args ...any) *Failure {
	return &Failure{Code: code, ACCP: accpCodes[code], Message: fmt.Sprintf(format, args...), Retryable: code == Timeout || code == Ledger}
}

// By names the rule that refused and what would permit the work.
func (f *Failure) By(rule, hint string, args ...any) *Failure {
	f.Rule, f.Hint = rule, fmt.Sprintf(hint, args...)
	return f
}

func (f *Failure) Error() string { return f.Message }

// From returns a copy of the Failure in err's chain, or else a new one with code.
func From(err error, code Code) *Failure {
	if f, ok := errors.AsType[*Failure](err); ok {
		return new(*f)
	}
	return New(code, "%v", err)
}

// Ended says why ctx is done, or returns nil. A deadline that the host sets
// carries a Failure as its cause, which names the limit.
func Ended(ctx context.Context) *Failure {
	switch {
	case ctx.Err() == nil:
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return From(context.Cause(ctx), Timeout)
	}
	return New(Cancelled, "the run was cancelled")
}

// Frame returns the failure as a plugin is told of it.
func (f *Failure) Frame() *abi.Error {
	e := &abi.Error{Code: f.ACCP, Message: f.Message, Retry: f.Retryable, Rule: f.Rule, Hint: f.Hint}
	if e.Code == "" {
		e.Code = accp.InternalError
	}
	if f.ADCS != nil {
		e.ADCS = &abi.ADCSError{Error: f.ADCS.Error, Code: f.ADCS.Code, RemainingBudgetCents: f.ADCS.RemainingBudgetCents}
	}
	return e
}

// Unrecorded is the failure of a run whose record could not be made durable.
func Unrecorded(err error) *Failure {
	return New(Ledger, "the ledger cannot be written, so the run goes no further and gives no result: %v", err)
}

// Payload returns the failure as users' JSON.
func (f *Failure) Payload() map[string]any {
	payload, _ := jsonv.From(f, 2) // Strings and numbers always encode.
	return payload.(map[string]any)
}
