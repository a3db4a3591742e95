// Package ingress turns what arrives, an AEE task, a plain JSON event or text,
// into a valid task. It runs before a stack is chosen, since routes need the
// intent; layer L0 then puts the task into the context.
package ingress

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/runtime/aee"
)

// The forms in which a task arrives.
const (
	FromAEE   = "aee"
	FromEvent = "event"
	FromText  = "text"
)

// The intents of an event and of text that name none.
const (
	EventIntent = "event.received"
	TextIntent  = "chat.message"
)

// Task is one piece of work.
type Task struct {
	// Envelope is always valid. For a malformed task it keeps what could be read.
	aee.Envelope
	Source string
	Needs  Requires
	// Tool, when set, is the one tool to call whatever the routes say.
	Tool string
	// Fault says why the task is malformed.
	Fault error
}

// Parser reads tasks within a workspace's limits.
type Parser struct {
	Limits config.Limits
	// Intent is given to events and text. An AEE task keeps its own.
	Intent string
}

// Malformed returns the task that stands for input that could not be read.
func Malformed(fault error) *Task {
	return &Task{Envelope: aee.NewTask("lamina.malformed", nil), Source: FromText, Fault: fault}
}

// TooLarge is the fault of a task past limits.task_bytes.
func (p Parser) TooLarge() error {
	return fmt.Errorf("the task is larger than %d bytes (limits.task_bytes)", p.Limits.TaskBytes)
}

func (p Parser) checkText(data []byte) error {
	if len(data) > p.Limits.TaskBytes {
		return p.TooLarge()
	}
	return textfile.Check(data)
}

// Text makes a task of plain text.
func (p Parser) Text(data []byte) *Task {
	if err := p.checkText(data); err != nil {
		return Malformed(err)
	}
	e := aee.NewTask(p.intentOr(TextIntent), map[string]any{"text": string(bytes.TrimSpace(data))})
	return checked(e, FromText, nil)
}

// Payload makes a task with the parser's intent of a JSON object.
func (p Parser) Payload(data []byte) *Task {
	object, err := p.object(data, "the payload", p.Limits.Nesting-1)
	return checked(aee.NewTask(p.Intent, object), FromEvent, err)
}

// Call makes a task that calls one tool.
func (p Parser) Call(tool string, args []byte) *Task {
	if p.Intent = tool; utf8.RuneCountInString(tool) < 3 {
		p.Intent = "tool." + tool // AEE wants three characters.
	}
	t := p.Payload(args)
	t.Tool = tool
	return t
}

// JSON reads an AEE task or a plain event.
func (p Parser) JSON(data []byte) *Task {
	object, err := p.object(data, "a task", p.Limits.Nesting)
	if errors.Is(err, errArray) {
		err = fmt.Errorf("%w; a batch has one task on each line, with no brackets around them", err)
	}
	if err != nil {
		return Malformed(err)
	}
	if !isEnvelope(object) {
		return p.event(object)
	}
	var e aee.Envelope
	err = e.UnmarshalJSON(data)
	return checked(e, FromAEE, err)
}

// Envelope takes a task from a Go program, and keeps none of its maps.
func (p Parser) Envelope(e aee.Envelope) *Task {
	data, err := e.MarshalJSON()
	if err != nil {
		return Malformed(err)
	}
	return p.JSON(data)
}

func (p Parser) object(data []byte, what string, nesting int) (map[string]any, error) {
	if err := p.checkText(data); err != nil {
		return nil, err
	}
	v, err := jsonv.Parse(data, nesting)
	if err != nil {
		return nil, err
	}
	switch v := v.(type) {
	case map[string]any:
		return v, nil
	case []any:
		return nil, fmt.Errorf("%s %w", what, errArray)
	}
	return nil, fmt.Errorf("%s must be a JSON object, not %s", what, jsonv.Kind(v))
}

var errArray = errors.New("must be a JSON object, not an array")

func (p Parser) intentOr(fallback string) string {
	if p.Intent != "" {
		return p.Intent
	}
	return fallback
}

// isEnvelope tells a task with fields missing, which is an error, from an event
// that happens to have an id and a type.
func isEnvelope(object map[string]any) bool {
	count := func(keys ...string) int {
		return len(slices.DeleteFunc(keys, func(key string) bool { _, ok := object[key]; return !ok }))
	}
	return count("v") == 1 && (count("intent", "corr", "payload") > 0 || object["type"] == "task") ||
		count("id", "ts", "type", "from", "to", "intent", "corr", "priority", "payload") >= 7
}

// event reads {"intent": …, "payload": {…}}, or else takes the whole object as the payload.
func (p Parser) event(object map[string]any) *Task {
	e := aee.NewTask(p.intentOr(EventIntent), object)
	intent, named := object["intent"].(string)
	if !named {
		return checked(e, FromEvent, nil)
	}
	e.Intent = intent
	if _, wrapped := object["payload"]; !wrapped {
		e.Payload = maps.Clone(object)
		delete(e.Payload, "intent")
		return checked(e, FromEvent, nil)
	}
	// The rest are an envelope's fields, with the missing ones filled in.
	filled := map[string]any{"v": e.V, "id": e.ID, "ts": e.TS, "type": "task", "from": e.From, "to": e.To, "corr": e.Corr, "priority": e.Priority}
	maps.Copy(filled, object)
	err := e.UnmarshalJSON(jsonv.Append(nil, filled))
	return checked(e, FromEvent, err)
}

// maxIdentifier bounds the fields that every record of a run repeats.
const maxIdentifier = 256

// hostPrefixes start the intents of records that only the host may write.
var hostPrefixes = []string{"aocl.", "adcs.", "lamina."}

func checked(e aee.Envelope, source string, fault error) *Task {
	if fault == nil {
		fault = e.Validate()
	}
	if fault == nil && e.Type != aee.Task {
		fault = fmt.Errorf(`"type" is %q, and only a task can be run`, e.Type)
	}
	for _, f := range [][2]string{{"id", e.ID}, {"corr", e.Corr}, {"intent", e.Intent}, {"from", e.From}} {
		if len(f[1]) > maxIdentifier {
			fault = errors.Join(fault, fmt.Errorf("%q is longer than %d bytes", f[0], maxIdentifier))
		}
	}
	reserved := slices.ContainsFunc(hostPrefixes, func(prefix string) bool { return strings.HasPrefix(e.Intent, prefix) })
	if reserved {
		fault = errors.Join(fault, fmt.Errorf("intents that start with %s are the host's own records", strings.Join(hostPrefixes, ", ")))
	}
	needs, err := parseRequires(e.Requires)
	if fault = errors.Join(fault, err); fault == nil {
		return &Task{Envelope: e, Source: source, Needs: needs}
	}
	t := Malformed(fault)
	keep := func(to *string, value string, least int) {
		if utf8.RuneCountInString(value) >= least && len(value) <= maxIdentifier {
			*to = value
		}
	}
	keep(&t.ID, e.ID, 8)
	keep(&t.Corr, e.Corr, 8)
	keep(&t.From, e.From, 1)
	if !reserved {
		keep(&t.Intent, e.Intent, 3)
	}
	t.Source = source
	return t
}
