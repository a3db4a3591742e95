package accp

import "strconv"

// Code is an error code of the draft's section 3.6.
type Code string

// The standard error codes.
const (
	ParseError         Code = "E1001"
	InvalidIntent      Code = "E1002"
	UnknownSchema      Code = "E1003"
	InvalidType        Code = "E1004"
	RefNotFound        Code = "E2001"
	RefExpired         Code = "E2002"
	BudgetExceeded     Code = "E2003"
	Timeout            Code = "E3001"
	Duplicate          Code = "E3002"
	SequenceGap        Code = "E3003"
	ToolNotFound       Code = "E4001"
	ToolExecFailed     Code = "E4002"
	ToolSchemaMismatch Code = "E4003"
	PolicyDenied       Code = "E5001"
	UnauthorizedRef    Code = "E5002"
	InternalError      Code = "E9999"
)

var codeNames = map[Code]string{
	ParseError: "PARSE_ERROR", InvalidIntent: "INVALID_INTENT", UnknownSchema: "UNKNOWN_SCHEMA", InvalidType: "INVALID_TYPE",
	RefNotFound: "REF_NOT_FOUND", RefExpired: "REF_EXPIRED", BudgetExceeded: "BUDGET_EXCEEDED",
	Timeout: "TIMEOUT", Duplicate: "DUPLICATE", SequenceGap: "SEQUENCE_GAP",
	ToolNotFound: "TOOL_NOT_FOUND", ToolExecFailed: "TOOL_EXEC_FAILED", ToolSchemaMismatch: "TOOL_SCHEMA_MISMATCH",
	PolicyDenied: "POLICY_DENIED", UnauthorizedRef: "UNAUTHORIZED_REF", InternalError: "INTERNAL_ERROR",
}

// Name returns a standard code's name, such as "POLICY_DENIED", and "" for any other code.
func (c Code) Name() string { return codeNames[c] }

// Retryable reports whether the same request may succeed if it is sent again.
func (c Code) Retryable() bool {
	return c == Timeout || c == SequenceGap || c == ToolExecFailed || c == InternalError
}

// Valid reports whether c is an E and four digits.
func (c Code) Valid() bool { return len(c) == 5 && c[0] == 'E' && all(string(c[1:]), digit) }

// Error is a frame that breaks the protocol.
type Error struct {
	Code Code
	// Offset is the byte at which decoding stopped, or -1 when the fault has no place.
	Offset  int
	Message string
}

func (e *Error) Error() string {
	if e.Offset < 0 {
		return string(e.Code) + ": " + e.Message
	}
	return string(e.Code) + ": byte " + strconv.Itoa(e.Offset) + ": " + e.Message
}

func fault(code Code, message string) *Error { return &Error{Code: code, Offset: -1, Message: message} }

// excerpt quotes untrusted text for a message, short and free of control characters.
func excerpt(s string) string {
	const limit = 40
	if len(s) > limit {
		return strconv.Quote(s[:limit]) + "..."
	}
	return strconv.Quote(s)
}

func tooLarge(limit int) string {
	return "frame is over the size limit of " + strconv.Itoa(limit) + " bytes"
}

func tooDeep(limit int) string {
	return "value is over the nesting limit of " + strconv.Itoa(limit)
}
