package trace

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/redact"
	"github.com/lamina-run/lamina/runtime/aee"
)

// Orchestrator is the host's name in envelopes.
const Orchestrator = "agent.orchestrator"

// Timestamp formats t as envelopes carry it.
func Timestamp(t time.Time) string { return t.UTC().Format(timeLayout) }

const timeLayout = "2006-01-02T15:04:05.000000Z"

// Millis is d for a timing_ms field.
func Millis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// Sink is the ledger, as a Recorder uses it.
type Sink interface {
	Append(ctx context.Context, run ledger.Run, records [][]byte) error
	Sign(msg []byte) []byte
	KeyID() string
}

// Options describes the run that a Recorder records.
type Options struct {
	Run      ledger.Run
	Redactor *redact.Redactor
	// SpanLinked makes each record reply to the one before, and not to the task.
	SpanLinked  bool
	InlineBytes int
}

// Recorder numbers a run's records and holds them until they must be durable.
// It is safe for concurrent use. What users or plugins wrote must pass through
// Text, Value or their like on its way into an event.
type Recorder struct {
	sink Sink
	opts Options

	// flushing is held while records are written, and is taken before mu.
	flushing sync.Mutex

	mu           sync.Mutex
	count        int
	last         string
	pending      [][]byte
	pendingBytes int
	buf          bytes.Buffer
	encoder      *json.Encoder
	// broken is the first event that could not be encoded. It fails every flush.
	broken error
}

// NewRecorder starts the record of a run.
func NewRecorder(sink Sink, opts Options) *Recorder {
	r := &Recorder{sink: sink, opts: opts, last: opts.Run.TaskID, pending: make([][]byte, 0, 48)}
	r.encoder = json.NewEncoder(&r.buf)
	r.encoder.SetEscapeHTML(false)
	return r
}

// RunID names the run.
func (r *Recorder) RunID() string { return r.opts.Run.ID }

// Count returns how many ids have been given out.
func (r *Recorder) Count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count
}

// NextID returns an envelope id that the ledger can find by its run.
func (r *Recorder) NextID() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.nextID()
}

func (r *Recorder) nextID() string {
	r.count++
	return r.opts.Run.ID + "." + strconv.Itoa(r.count)
}

// Event records one of this package's event structs.
func (r *Recorder) Event(intent string, payload any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.add(header{id: r.nextID(), kind: aee.Event, from: Orchestrator, to: "log.aocl", intent: intent}, r.encode(payload))
}

// encode returns v's JSON, which is valid until the next call. The caller holds mu.
func (r *Recorder) encode(v any) []byte {
	r.buf.Reset()
	if err := r.encoder.Encode(v); err != nil {
		r.broken = fmt.Errorf("a record could not be encoded: %w", err)
		return []byte("{}")
	}
	return bytes.TrimSuffix(r.buf.Bytes(), []byte("\n"))
}

type header struct {
	id, from, to, intent, replyTo string
	kind                          aee.Type
}

// add wraps payload, a JSON object, in an envelope and puts run_id in it. The caller holds mu.
func (r *Recorder) add(h header, payload []byte) {
	if h.replyTo == "" {
		if h.replyTo = r.opts.Run.TaskID; r.opts.SpanLinked {
			h.replyTo = r.last
		}
	}
	b := make([]byte, 0, 320+len(h.replyTo)+len(r.opts.Run.Corr)+len(payload))
	b = append(append(b, `{"v":"1","id":"`...), h.id...)
	b = time.Now().UTC().AppendFormat(append(b, `","ts":"`...), timeLayout)
	b = append(append(b, `","type":"`...), h.kind...)
	b = jsonv.AppendString(append(b, `","from":`...), h.from)
	b = jsonv.AppendString(append(b, `,"to":`...), h.to)
	b = jsonv.AppendString(append(b, `,"intent":`...), h.intent)
	b = jsonv.AppendString(append(b, `,"corr":`...), r.opts.Run.Corr)
	b = jsonv.AppendString(append(b, `,"reply_to":`...), h.replyTo)
	b = append(append(b, `,"priority":"normal","payload":{"run_id":"`...), r.opts.Run.ID...)
	if b = append(b, '"'); len(payload) > len("{}") {
		b = append(b, ',')
	}
	r.push(h.id, append(append(b, payload[1:]...), '}'))
}

// IntentOf reads the intent of one of the host's own records without parsing
// it. The host writes that field before any that can hold an object.
func IntentOf(record []byte) string {
	_, rest, _ := bytes.Cut(record, []byte(`,"intent":"`))
	intent, _, _ := bytes.Cut(rest, []byte(`"`))
	return string(intent)
}

func (r *Recorder) push(id string, record []byte) {
	r.pending, r.pendingBytes, r.last = append(r.pending, record), r.pendingBytes+len(record), id
}

// Envelope records the task or the final answer, redacted. Its id, corr and
// intent are kept as they are, since records are found by them.
func (r *Recorder) Envelope(e aee.Envelope) {
	e.From, e.To, e.TS = r.opts.Redactor.String(e.From), r.opts.Redactor.String(e.To), r.opts.Redactor.String(e.TS)
	if e.Type == aee.Task {
		e.ReplyTo = r.opts.Redactor.String(e.ReplyTo)
	}
	for _, object := range []*map[string]any{&e.Payload, &e.Requires, &e.Trace, &e.Extra} {
		if *object != nil {
			hidden, _ := r.opts.Redactor.Value(*object)
			*object = hidden.(map[string]any)
		}
	}
	e.Sig, _ = r.opts.Redactor.Value(e.Sig)
	record, err := e.MarshalJSON()
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.broken = fmt.Errorf("a record could not be encoded: %w", err)
		return
	}
	r.push(e.ID, record)
}

// spillBytes bounds what a long run keeps in memory.
const spillBytes = 4 << 20

// Spill writes the waiting records if there are many.
func (r *Recorder) Spill(ctx context.Context) error {
	r.mu.Lock()
	many := r.pendingBytes > spillBytes
	r.mu.Unlock()
	if !many {
		return nil
	}
	return r.Flush(ctx)
}

// Flush makes every record so far durable. After an error they are still waiting.
func (r *Recorder) Flush(ctx context.Context) error { return r.flush(ctx, "") }

// Close is the last Flush, and notes the run's outcome in the ledger's index.
func (r *Recorder) Close(ctx context.Context, outcome string) error { return r.flush(ctx, outcome) }

func (r *Recorder) flush(ctx context.Context, outcome string) error {
	r.flushing.Lock()
	defer r.flushing.Unlock()
	r.mu.Lock()
	records, size, broken := r.pending, r.pendingBytes, r.broken
	r.mu.Unlock()
	if broken != nil || len(records) == 0 {
		return broken
	}
	run := r.opts.Run
	run.Outcome = outcome
	// A run that was cancelled or timed out is recorded like any other.
	if err := r.sink.Append(context.WithoutCancel(ctx), run, records); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending, r.pendingBytes = append([][]byte(nil), r.pending[len(records):]...), r.pendingBytes-size
	return nil
}
