package aee

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/lamina-run/lamina/internal/textfile"
)

// Validate checks the rules of the published envelope schema, and returns every fault.
func (e Envelope) Validate() error {
	var faults []error
	fault := func(format string, args ...any) { faults = append(faults, fmt.Errorf(format, args...)) }
	atLeast := func(key, value string, n int) {
		if value == "" {
			fault("%q is missing", key)
		} else if utf8.RuneCountInString(value) < n {
			fault("%q must have at least %d characters, and is %q", key, n, value)
		}
	}
	oneOf := func(key, value string, allowed ...string) {
		if value == "" {
			fault("%q is missing", key)
		} else if !slices.Contains(allowed, value) {
			fault("%q must be %s, not %q", key, strings.Join(allowed, " or "), textfile.Clip(value, 40))
		}
	}
	oneOf("v", e.V, "1")
	atLeast("id", e.ID, 8)
	atLeast("ts", e.TS, 10)
	oneOf("type", string(e.Type), "task", "result", "event", "error", "stream")
	atLeast("from", e.From, 1)
	atLeast("to", e.To, 1)
	atLeast("intent", e.Intent, 3)
	atLeast("corr", e.Corr, 8)
	oneOf("priority", e.Priority, "low", "normal", "high", "urgent")
	if e.Type == Result || e.Type == Error {
		atLeast("reply_to", e.ReplyTo, 8)
	}
	if e.Payload == nil {
		fault(`"payload" is missing`)
	}
	for _, key := range []string{"trace_id", "span_id"} {
		if v, present := e.Trace[key]; present {
			if _, ok := v.(string); !ok {
				fault(`"trace.%s" must be a string`, key)
			}
		}
	}
	switch e.Sig.(type) {
	case nil, string, map[string]any:
	default:
		fault(`"sig" must be an object, a string or null`)
	}
	return errors.Join(faults...)
}
