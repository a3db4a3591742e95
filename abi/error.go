package abi

import (
	"errors"
	"fmt"

	"github.com/lamina-run/lamina/abi/accp"
)

// Error is fail:error: a refusal by the host, or a failure of a plugin.
// One read from a guest is that guest's claim, and says nothing of what the host decided.
type Error struct {
	Code    accp.Code `json:"code"`
	Message string    `json:"msg"`
	Retry   bool      `json:"retry"`
	// Rule names the link, rule or limit that refused.
	Rule string `json:"rule,omitempty"`
	// Hint says what would permit the request.
	Hint string     `json:"hint,omitempty"`
	ADCS *ADCSError `json:"adcs,omitempty"`
}

// ADCSError is the delegation chain's own error, such as BUDGET (-32002) or CYCLE (-32003).
type ADCSError struct {
	Error                string `json:"error"`
	Code                 int    `json:"code"`
	RemainingBudgetCents *int64 `json:"remainingBudgetCents,omitempty"`
}

// Errorf returns an error that is retryable if its code is.
func Errorf(code accp.Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...), Retry: code.Retryable()}
}

// AsError prepares a non-nil err for sending. An *[Error] or *[accp.Error] in
// its chain keeps its code; any other error gets the code fallback.
func AsError(err error, fallback accp.Code) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if e, ok := errors.AsType[*accp.Error](err); ok {
		if e.Offset >= 0 {
			return Errorf(e.Code, "byte %d: %s", e.Offset, e.Message)
		}
		return Errorf(e.Code, "%s", e.Message)
	}
	return Errorf(fallback, "%s", err)
}

func (e *Error) Error() string {
	text := string(e.Code) + ": " + e.Message
	if e.Hint != "" {
		text += " (" + e.Hint + ")"
	}
	return text
}

// Frame implements [Message].
func (e *Error) Frame() accp.Frame {
	b := build(accp.Fail, opError)
	b.set("code", string(e.Code))
	b.set("msg", mend(e.Message))
	b.set("retry", e.Retry)
	b.setIf(e.Rule != "", "rule", mend(e.Rule))
	b.setIf(e.Hint != "", "hint", mend(e.Hint))
	if a := e.ADCS; a != nil {
		adcs := map[string]any{"error": a.Error, "code": number(int64(a.Code))}
		if a.RemainingBudgetCents != nil {
			adcs["remainingBudgetCents"] = number(*a.RemainingBudgetCents)
		}
		b.set("adcs", adcs)
	}
	b.set("schema", schemaError)
	return accp.Frame(b)
}

func readError(r *fields) *Error {
	e := &Error{Code: accp.Code(r.name("code"))}
	if !e.Code.Valid() {
		r.fail(accp.InvalidType, "code", "must be E and four digits, not "+quote(string(e.Code)))
	}
	e.Message, e.Retry, e.Rule, e.Hint = r.text("msg"), r.flag("retry"), r.text("rule"), r.text("hint")
	e.ADCS = nested(r, "adcs", func(r *fields) *ADCSError {
		code, _ := r.integer("code")
		a := &ADCSError{Error: r.name("error"), Code: int(code)}
		if cents, ok := r.integer("remainingBudgetCents"); ok {
			a.RemainingBudgetCents = &cents
		}
		return a
	})
	r.schema(schemaError)
	return e
}
