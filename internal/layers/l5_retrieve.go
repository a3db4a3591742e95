package layers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/search"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// retriever is L5. It searches the sources that the caller's scopes cover, and recalls the principal's memory.
type retriever struct {
	conf.Place
	// Sources limits the search. Nil means all.
	Sources      []string `conf:"sources"`
	Limit        int      `conf:"limit,min=1,max=100"`
	ExcerptBytes int      `conf:"excerpt_bytes,min=16,max=16384"`
	Notes        int      `conf:"notes,max=1000"`
}

func (l *retriever) check(c *config.Config, r *conf.Report) {
	for i, name := range l.Sources {
		if c.Sources[name] == nil && !c.Unreadable {
			r.Unknown(l.At("sources", i), "unknown source", name, config.Names(c.Sources))
		}
	}
	if l.Sources == nil {
		l.Sources = config.Names(c.Sources)
	}
}

func (l *retriever) Run(ctx context.Context, in *Input) (Output, error) {
	var out Output
	if err := l.search(ctx, in, &out); err != nil {
		return out, err
	}
	return out, l.recall(ctx, in, &out)
}

func (l *retriever) search(ctx context.Context, in *Input, out *Output) error {
	visible := slices.DeleteFunc(slices.Clone(l.Sources), func(name string) bool { return !in.Caller.HasScopes(in.Config.Sources[name].Scopes) })
	if len(visible) == 0 {
		out.decide("NO_SOURCES", "No source is within the caller's scopes")
		return nil
	}
	text, err := in.query()
	if err != nil {
		return err
	}
	hits, skipped, err := in.Search.Search(ctx, search.Query{Text: text, Sources: visible, Limit: l.Limit, ExcerptBytes: l.ExcerptBytes})
	if err != nil {
		return err
	}
	documents := make([]any, len(hits))
	for i, h := range hits {
		ref := fmt.Sprintf("doc://%s/%s#L%d", h.Source, h.Path, h.Line)
		documents[i] = map[string]any{
			"ref": ref, "source": h.Source, "path": h.Path, "line": jsonv.Int(h.Line),
			"excerpt": in.Redactor.Excerpt(h.Before, h.Excerpt, h.After), "digest": h.Digest,
		}
		out.Refs = append(out.Refs, ref)
	}
	out.Delta.Set(documents, "C3", "documents")
	out.decide("CONTEXT_REFS", "Found %s in %s", count(len(hits), "excerpt"), strings.Join(visible, ", "))
	if len(skipped) > 0 {
		s := skipped[0]
		out.decide("CONTEXT_SKIPPED", "Could not search %s, such as %s/%s: %s", count(len(skipped), "file"), s.Source, s.Path, s.Reason)
	}
	return nil
}

// maxQueryBytes is more than the search's own limit on words can use.
const maxQueryBytes = 4096

// query is the route's query, or else the words of the input and the intent.
func (in *Input) query() (string, error) {
	var value any = []any{in.Context.Value("C2", "input"), in.Task.Intent}
	if in.Route != nil && in.Route.QueryCEL != nil {
		var err error
		if value, err = in.Route.QueryCEL.Eval(in.vars(in.Context.Object("C5", "results"))); err != nil {
			return "", fmt.Errorf("the query at %s: %w", in.Route.At("query"), err)
		}
	}
	return string(appendWords(nil, value)), nil
}

func appendWords(text []byte, v any) []byte {
	if len(text) >= maxQueryBytes {
		return text
	}
	switch v := v.(type) {
	case string:
		return append(append(text, v[:min(len(v), maxQueryBytes)]...), ' ')
	case []any:
		for _, e := range v {
			text = appendWords(text, e)
		}
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			text = appendWords(text, v[key])
		}
	}
	return text
}

func (l *retriever) recall(ctx context.Context, in *Input, out *Output) error {
	if len(in.Principal.Memory) == 0 || l.Notes == 0 {
		return nil
	}
	notes, err := in.Store.Recall(ctx, in.Principal.ID, l.Notes)
	if err != nil {
		return fmt.Errorf("reading memory: %w", err)
	}
	memory := make(map[string]any, len(notes))
	for _, note := range notes {
		if !adcs.MatchAny(in.Principal.Memory, note.Key) {
			continue
		}
		if memory[note.Key], err = jsonv.Parse(note.Value, 2*in.Config.Limits.Nesting); err != nil {
			return fmt.Errorf("reading memory %q: %w", note.Key, err)
		}
	}
	out.Delta.Set(memory, "C3", "memory")
	out.decide("MEMORY_RECALLED", "Recalled %s of %s", count(len(memory), "note"), in.Principal.ID)
	return nil
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
