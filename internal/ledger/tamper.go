package ledger

import (
	"fmt"
)

// Kind says how a ledger differs from what was signed.
type Kind string

// The kinds of tampering.
const (
	Edited        Kind = "edited"     // a record's bytes changed
	Removed       Kind = "removed"    // a record is gone
	Inserted      Kind = "inserted"   // a record was never signed
	Reordered     Kind = "reordered"  // a record is in another's place
	Altered       Kind = "altered"    // the run index, the stored hashes or the tables' structure changed
	BadCheckpoint Kind = "checkpoint" // the stored checkpoint is missing, unsigned or not of these records
	Truncated     Kind = "truncated"  // the ledger is shorter than it once was
	Forked        Kind = "forked"     // the ledger's past is not the one seen before
	WrongKey      Kind = "key"        // the ledger is under another key
)

// TamperError reports a ledger that is not what its key signed.
type TamperError struct {
	Kind   Kind
	Index  int64  // the first record affected, from 0; -1 when no one record is
	RunID  string // that record's run, when known
	Reason string
}

func (e *TamperError) Error() string {
	if e.RunID != "" {
		return fmt.Sprintf("ledger tampered with: %s (run %q)", e.Reason, e.RunID)
	}
	return "ledger tampered with: " + e.Reason
}

func tampered(kind Kind, index int64, format string, args ...any) *TamperError {
	return &TamperError{Kind: kind, Index: index, Reason: fmt.Sprintf(format, args...)}
}

// OptionError reports a checkpoint or key given to Verify that cannot be used.
// It says nothing about the ledger.
type OptionError struct {
	Option string // "checkpoint" or "key"
	Err    error
}

func (e *OptionError) Error() string { return fmt.Sprintf("the given %s: %v", e.Option, e.Err) }
func (e *OptionError) Unwrap() error { return e.Err }
