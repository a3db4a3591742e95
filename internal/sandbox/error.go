package sandbox

import (
	"errors"
	"fmt"
)

// Kind says what ended an invocation.
type Kind string

// The kinds of Error.
const (
	KindTimeout     Kind = "timeout"
	KindCancelled   Kind = "cancelled"
	KindFuel        Kind = "fuel"
	KindFuelBudget  Kind = "fuel_budget" // Call.Budget ran out
	KindMemory      Kind = "memory"
	KindTable       Kind = "table"
	KindStack       Kind = "stack"
	KindOutput      Kind = "output"
	KindLog         Kind = "log"
	KindVars        Kind = "vars"
	KindHostCalls   Kind = "host_calls"
	KindBadPointer  Kind = "bad_pointer"
	KindTrap        Kind = "trap"
	KindExit        Kind = "exit"
	KindNoReply     Kind = "no_reply"
	KindSecondReply Kind = "second_reply"
	KindBreakerOpen Kind = "breaker_open"
	KindHost        Kind = "host"   // OnCall or the host itself failed; Unwrap gives the cause
	KindBusy        Kind = "busy"   // no instance could be had
	KindClosed      Kind = "closed" // the plugin has been closed
)

// Error is a failed invocation. Its message never holds anything that the guest wrote.
type Error struct {
	Kind     Kind
	Plugin   string
	ExitCode uint32 // for KindExit

	text  string
	cause error
	// excused marks a failure that is not the plugin's doing, which the breaker ignores.
	excused bool
	// logged marks one that the guest's own output may explain.
	logged bool
}

func (e *Error) Error() string {
	text := e.text
	if e.logged {
		text += "; what it printed is in its log"
	}
	if e.Plugin == "" {
		return "the plugin " + text
	}
	return "plugin " + e.Plugin + " " + text
}

// Predicate says what the plugin did, for a caller that names it and shows its log itself.
func (e *Error) Predicate() string { return e.text }

// Unwrap returns OnCall's error or the context's, if one of them is the cause.
func (e *Error) Unwrap() error { return e.cause }

// KindOf returns the Kind of the outermost Error in err's chain, or "".
func KindOf(err error) Kind {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Kind
	}
	return ""
}

// fault is a failure that counts against the plugin. The text completes "plugin NAME …".
func fault(kind Kind, format string, args ...any) *Error {
	return &Error{Kind: kind, text: fmt.Sprintf(format, args...)}
}

// mishap is a failure that the caller or the host brought about.
func mishap(kind Kind, cause error, format string, args ...any) *Error {
	return &Error{Kind: kind, text: fmt.Sprintf(format, args...), cause: cause, excused: true}
}
