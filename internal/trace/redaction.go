package trace

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
)

// The longest texts that a record holds, in characters.
const (
	maxName = 200
	maxText = 2000
	maxLog  = 64_000
)

// clean redacts before it cuts, so that a cut never hides a value from its rule.
func (r *Recorder) clean(s string, limit int) string {
	return textfile.Clip(r.opts.Redactor.String(strings.ToValidUTF8(s, "\uFFFD")), limit)
}

// Text prepares a user's or a plugin's sentence for a record.
func (r *Recorder) Text(s string) string { return r.clean(s, maxText) }

// Name is Text for something that should be short.
func (r *Recorder) Name(s string) string { return r.clean(s, maxName) }

// Names is Name for each of a list.
func (r *Recorder) Names(names []string) []string {
	var out []string
	for _, name := range names {
		out = append(out, r.Name(name))
	}
	return out
}

// Decisions prepares a layer's decisions for a record.
func (r *Recorder) Decisions(decisions []abi.Decision) []abi.Decision {
	out := make([]abi.Decision, len(decisions))
	for i, d := range decisions {
		out[i] = abi.Decision{Code: r.Name(d.Code), Reason: r.Text(d.Reason)}
	}
	return out
}

// Failure returns a copy of f that is fit for a record or a response.
func (r *Recorder) Failure(f *failure.Failure) *failure.Failure {
	if f == nil {
		return nil
	}
	out := *f
	out.Message, out.Hint, out.Rule, out.Tool = r.Text(f.Message), r.Text(f.Hint), r.Name(f.Rule), r.Name(f.Tool)
	return &out
}

// Log records what a plugin printed during one invocation.
func (r *Recorder) Log(log Log) {
	log.Text = r.clean(log.Text, maxLog)
	r.Event(IntentLog, log)
}

// Value prepares users' JSON for a record: redacted, and given by its digest if it is large.
func (r *Recorder) Value(v any) json.RawMessage {
	hidden, _ := r.opts.Redactor.Value(v)
	text := jsonv.Append(nil, hidden)
	if len(text) > r.opts.InlineBytes {
		return jsonv.Append(nil, elision(text))
	}
	return text
}

func elision(text []byte) map[string]any {
	return map[string]any{"$digest": jsonv.DigestBytes(text), "$bytes": jsonv.Int(len(text))}
}

// Delta prepares a delta for a record, treating each change as Value does.
func (r *Recorder) Delta(d bundle.Delta) json.RawMessage {
	var text []byte
	return jsonv.Append(nil, d.JSON(func(path bundle.Path, v any) (bundle.Path, any) {
		path, v = r.hide(path, v)
		if text = jsonv.Append(text[:0], v); len(text) > r.opts.InlineBytes {
			return path, elision(text)
		}
		return path, v
	}))
}

// hide redacts v, as the object that path leads through if a rule concerns one of those keys.
func (r *Recorder) hide(path bundle.Path, v any) (bundle.Path, any) {
	if !slices.ContainsFunc(path[1:], r.opts.Redactor.Concerns) {
		v, _ = r.opts.Redactor.Value(v)
		return path, v
	}
	nested := v
	for i := len(path) - 1; i > 0; i-- {
		nested = map[string]any{path[i]: nested}
	}
	nested, _ = r.opts.Redactor.Value(nested)
	hidden := bundle.Path{path[0]}
	for len(hidden) < len(path) {
		object, ok := nested.(map[string]any)
		if !ok {
			break
		}
		for key, member := range object {
			hidden, nested = append(hidden, key), member
		}
	}
	return hidden, nested
}
