package sdk

import (
	"errors"
	"fmt"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
)

// Error is a refusal or failure with an ACCP code. Every request to the host
// fails with one, and a handler that returns one chooses its code. Any other
// error leaves a tool as E4002 and a layer as E9999.
type Error = abi.Error

// BadArgs returns the error (E4003) for arguments that will never work, so that the caller does not retry.
func BadArgs(format string, args ...any) error {
	return abi.Errorf(accp.ToolSchemaMismatch, format, args...)
}

// Refused returns the host's refusal, if err is one for lack of authority (E5001) or budget (E2003).
func Refused(err error) (*Error, bool) {
	if e, ok := errors.AsType[*Error](err); ok && (e.Code == accp.PolicyDenied || e.Code == accp.BudgetExceeded) {
		return e, true
	}
	return nil, false
}

// defect is a mistake in the plugin or its configuration, which no retry mends.
func defect(format string, args ...any) error {
	return &Error{Code: accp.InternalError, Message: fmt.Sprintf(format, args...)}
}
