package store

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

func cached(t testing.TB, s *Store, principal, generation, key string) string {
	t.Helper()
	value, ok, err := s.CacheGet(t.Context(), principal, generation, key)
	require.NoError(t, err)
	if !ok {
		return "miss"
	}
	return string(value)
}

func TestAnswerBelongsToItsPrincipalAndGenerationUntilItExpires(t *testing.T) {
	s, now := openAt(t, t.TempDir()), time.Now()
	s.now = func() time.Time { return now }
	require.NoError(t, s.CachePut(t.Context(), "p", "g", "k", []byte("old"), time.Hour))
	require.NoError(t, s.CachePut(t.Context(), "p", "g", "k", []byte("new"), time.Minute))
	assert.Equal(t, "new", cached(t, s, "p", "g", "k"))
	assert.Equal(t, "miss", cached(t, s, "q", "g", "k"))
	assert.Equal(t, "miss", cached(t, s, "p", "h", "k"))

	now = now.Add(time.Minute)
	assert.Equal(t, "miss", cached(t, s, "p", "g", "k"))
	require.NoError(t, s.CachePut(t.Context(), "q", "g", "empty", nil, time.Minute))
	assert.Empty(t, cached(t, s, "q", "g", "empty"))
	assert.Equal(t, 1, count(t, s, `SELECT count(*) FROM answers`), "the expired answer is pruned")
}

func TestOnePrincipalEvictsOnlyItsOwnAnswers(t *testing.T) {
	s := openAt(t, t.TempDir())
	put := func(principal, key string) error {
		return s.CachePut(t.Context(), principal, "g", key, []byte("v"), time.Hour)
	}
	require.NoError(t, put("quiet", "k"))
	require.NoError(t, put("busy", "oldest"))
	var g errgroup.Group
	for i := range MaxAnswers {
		g.Go(func() error { return put("busy", fmt.Sprint(i)) })
	}
	require.NoError(t, g.Wait())
	assert.Equal(t, MaxAnswers+1, count(t, s, `SELECT count(*) FROM answers`))
	assert.Equal(t, "miss", cached(t, s, "busy", "g", "oldest"))
	assert.Equal(t, "v", cached(t, s, "quiet", "g", "k"))
}

func TestOversizedAnswerIsRefused(t *testing.T) {
	s := openAt(t, t.TempDir())
	var limit *LimitError
	assert.ErrorAs(t, s.CachePut(t.Context(), "p", "g", "k", make([]byte, MaxAnswerBytes+1), time.Hour), &limit)
	assert.ErrorAs(t, s.CachePut(t.Context(), "p", "g", strings.Repeat("k", MaxKeyBytes+1), nil, time.Hour), &limit)
	assert.ErrorContains(t, s.CachePut(t.Context(), "p", "g", "k", nil, 0), "positive")
}

func BenchmarkCacheGet(b *testing.B) {
	s := openAt(b, b.TempDir())
	require.NoError(b, s.CachePut(b.Context(), "p", "g", "k", []byte("v"), time.Hour))
	for b.Loop() {
		if _, ok, err := s.CacheGet(b.Context(), "p", "g", "k"); !ok {
			b.Fatal(err)
		}
	}
}
