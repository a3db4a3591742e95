// Package aee implements version 1 of the Agent Envelope Exchange: the one
// message shape in which Lamina takes tasks, gives results and keeps records.
package aee

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/lamina-run/lamina/internal/jsonv"
)

// Type says what an envelope is for.
type Type string

// The five types of envelope.
const (
	Task   Type = "task"
	Result Type = "result"
	Event  Type = "event"
	Error  Type = "error"
	Stream Type = "stream"
)

// Envelope is one message. In the maps of an envelope that was read from JSON,
// numbers are json.Number, so that none loses a digit.
type Envelope struct {
	V  string
	ID string
	// TS is kept as written, since the specification does not fix its format.
	TS   string
	Type Type
	// From is what the sender claims, and never an identity.
	From, To string
	Intent   string
	// Corr is shared by every envelope of one piece of work.
	Corr string
	// ReplyTo is the id of the envelope that this one answers, or empty.
	ReplyTo string
	Trace   map[string]any
	// Priority is low, normal, high or urgent.
	Priority string
	// Requires holds the sender's conditions, such as timeout_ms and evidence.
	Requires map[string]any
	Payload  map[string]any
	Sig      any
	// Extra keeps the fields that version 1 does not name.
	Extra map[string]any
}

// NewTask returns a valid task with a new id and correlation id.
func NewTask(intent string, payload map[string]any) Envelope {
	if payload == nil {
		payload = map[string]any{}
	}
	return Envelope{
		V: "1", ID: ulid.Make().String(), TS: time.Now().UTC().Format("2006-01-02T15:04:05.000Z"), Type: Task,
		From: "client", To: "agent.orchestrator", Intent: intent, Corr: ulid.Make().String(),
		Priority: "normal", Payload: payload,
	}
}

// field is one named member, in the order in which it is written.
type field struct {
	key   string
	value any
}

func (e Envelope) fields() []field {
	orNull := func(m map[string]any) any {
		if m == nil {
			return nil
		}
		return m
	}
	var replyTo any
	if e.ReplyTo != "" {
		replyTo = e.ReplyTo
	}
	return []field{
		{"v", e.V}, {"id", e.ID}, {"ts", e.TS}, {"type", string(e.Type)}, {"from", e.From}, {"to", e.To},
		{"intent", e.Intent}, {"corr", e.Corr}, {"reply_to", replyTo}, {"trace", orNull(e.Trace)},
		{"priority", e.Priority}, {"requires", orNull(e.Requires)}, {"payload", orNull(e.Payload)}, {"sig", e.Sig},
	}
}

// maxDepth stops runaway nesting here. The host applies its own, lower limit.
const maxDepth = 1000

// MarshalJSON writes the named fields in the specification's order, then Extra.
func (e Envelope) MarshalJSON() ([]byte, error) {
	fields := e.fields()
	named := fields
	for _, key := range slices.Sorted(maps.Keys(e.Extra)) {
		if !slices.ContainsFunc(named, func(f field) bool { return f.key == key }) {
			fields = append(fields, field{key, e.Extra[key]})
		}
	}
	out := make([]byte, 0, 512)
	for _, f := range fields {
		if jsonv.Check(f.value, maxDepth) != nil {
			var err error
			if f.value, err = jsonv.From(f.value, maxDepth); err != nil {
				return nil, fmt.Errorf("field %q: %w", f.key, err)
			}
		}
		out = append(jsonv.AppendString(append(out, ','), f.key), ':')
		out = jsonv.Append(out, f.value)
	}
	out[0] = '{'
	return append(out, '}'), nil
}

// UnmarshalJSON reads an envelope and checks its fields' types. Keys are
// case-sensitive and may not repeat. Fields that could be read are set even
// when it returns an error. Call Validate for the remaining rules.
func (e *Envelope) UnmarshalJSON(data []byte) error {
	v, err := jsonv.Parse(data, maxDepth)
	if err != nil {
		return err
	}
	object, ok := v.(map[string]any)
	if !ok {
		return fmt.Errorf("an envelope is an object, not %s", jsonv.Kind(v))
	}
	var faults []error
	text := func(key string) string { return take[string](object, key, "a string", &faults) }
	members := func(key string) map[string]any { return take[map[string]any](object, key, "an object", &faults) }
	*e = Envelope{
		V: text("v"), ID: text("id"), TS: text("ts"), Type: Type(text("type")), From: text("from"), To: text("to"),
		Intent: text("intent"), Corr: text("corr"), ReplyTo: text("reply_to"), Trace: members("trace"),
		Priority: text("priority"), Requires: members("requires"), Payload: members("payload"), Sig: object["sig"],
	}
	if delete(object, "sig"); len(object) > 0 {
		e.Extra = object
	}
	return errors.Join(faults...)
}

// take removes key from object and returns its value. Null counts as absent.
func take[T any](object map[string]any, key, want string, faults *[]error) T {
	v := object[key]
	delete(object, key)
	typed, ok := v.(T)
	if !ok && v != nil {
		*faults = append(*faults, fmt.Errorf("%q must be %s, not %s", key, want, jsonv.Kind(v)))
	}
	return typed
}

var (
	_ json.Marshaler   = Envelope{}
	_ json.Unmarshaler = (*Envelope)(nil)
)
