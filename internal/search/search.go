// Package search finds the passages in configured folders that best match a
// text. The index lives in memory, is built at a source's first query, and
// follows the files as they change.
package search

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Limits and defaults of a query.
const (
	DefaultLimit        = 5
	MaxLimit            = 100
	DefaultExcerptBytes = 512
	MaxExcerptBytes     = 16 << 10
	MaxTerms            = 64       // later words of Text are ignored
	maxTextBytes        = 64 << 10 // and so is the rest of a longer Text

	maxCachedBytes = 8 << 20
)

// ErrClosed is returned by a search of a closed index.
var ErrClosed = errors.New("the search index is closed")

// Query asks for the files that hold any word of Text.
type Query struct {
	Text         string   // plain text; no character has a special meaning
	Sources      []string // the only sources searched, or counted in ranking; none finds nothing
	Limit        int      // 0 means DefaultLimit; capped at MaxLimit
	ExcerptBytes int      // 0 means DefaultExcerptBytes; capped at MaxExcerptBytes
}

// Hit is one file and its best passage.
type Hit struct {
	Source  string
	Path    string // relative to the source's folder, with slashes
	Line    int    // where Excerpt starts, from 1
	Excerpt string
	// Before and After are the text around Excerpt, by which a value that it cuts through can be recognised.
	Before, After string
	Digest        string // "sha256:" and the hex digest of the file's bytes
	Score         float64
}

// Skipped is a file or folder that a source includes and that could not be searched.
type Skipped struct{ Source, Path, Reason string }

// Index searches a fixed set of sources. It is safe for concurrent use.
type Index struct {
	folders map[string]*folder
	stemmer stemmer
	closed  atomic.Bool
	now     func() time.Time

	mu          sync.Mutex
	cached      map[string][]Hit
	cachedBytes int
}

// New returns an index of sources. It reads nothing until they are queried.
func New(sources []Source) *Index {
	x := &Index{folders: map[string]*folder{}, now: time.Now, cached: map[string][]Hit{}}
	for _, s := range sources {
		s.Include = slices.Clone(s.Include)
		f := &folder{Source: s, invalid: s.Validate(), turn: make(chan struct{}, 1), files: map[string]*file{}}
		if x.folders[s.Name] != nil {
			f.invalid = errors.New("two sources have this name")
		}
		x.folders[s.Name] = f
	}
	return x
}

// Close releases the index. Searches under way may fail with ErrClosed.
func (x *Index) Close() error {
	x.closed.Store(true)
	return x.stemmer.close()
}

// Search returns the best files first, ties in order of source and path.
// An unknown source, or a folder that cannot be opened, is an error.
func (x *Index) Search(ctx context.Context, q Query) ([]Hit, []Skipped, error) {
	switch {
	case x.closed.Load():
		return nil, nil, ErrClosed
	case q.Limit < 0 || q.ExcerptBytes < 0:
		return nil, nil, fmt.Errorf("a search's limit (%d) and excerpt size (%d) cannot be negative", q.Limit, q.ExcerptBytes)
	case ctx.Err() != nil:
		return nil, nil, ctx.Err()
	}
	limit := min(cmp.Or(q.Limit, DefaultLimit), MaxLimit)
	excerptBytes := min(cmp.Or(q.ExcerptBytes, DefaultExcerptBytes), MaxExcerptBytes)
	words := queryWords(q.Text)
	key := fmt.Appendf(nil, "%d %d %s", limit, excerptBytes, strings.Join(words, " "))

	var views []*view
	var skipped []Skipped
	for _, name := range slices.Compact(slices.Sorted(slices.Values(q.Sources))) {
		f := x.folders[name]
		if f == nil {
			return nil, nil, fmt.Errorf("unknown search source %q", name)
		}
		v, err := f.current(ctx, x)
		if err != nil {
			return nil, nil, fmt.Errorf("search source %q: %w", name, err)
		}
		views, skipped = append(views, v), append(skipped, v.skipped...)
		key = fmt.Appendf(key, "\n%q %d", name, v.revision)
	}

	x.mu.Lock()
	hits, ok := x.cached[string(key)]
	x.mu.Unlock()
	if !ok {
		stems, err := x.stemmer.stem(words)
		if err != nil {
			return nil, nil, err
		}
		slices.Sort(stems)
		hits = rank(views, slices.Compact(stems), limit, excerptBytes)
		x.remember(string(key), hits)
	}
	return slices.Clone(hits), skipped, nil
}

// remember starts afresh when full, which also drops results of old revisions.
func (x *Index) remember(key string, hits []Hit) {
	const overhead = 128
	size := len(key) + overhead
	for _, h := range hits {
		size += len(h.Before) + len(h.Excerpt) + len(h.After) + overhead
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.cachedBytes += size; x.cachedBytes > maxCachedBytes {
		clear(x.cached)
		x.cachedBytes = size
	}
	x.cached[key] = hits
}
