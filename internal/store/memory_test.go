package store

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type notes = map[string]json.RawMessage

func recall(t testing.TB, s *Store, principal string, limit int) []Note {
	t.Helper()
	got, err := s.Recall(t.Context(), principal, limit)
	require.NoError(t, err)
	return got
}

func TestNotesAreUpsertedForgottenAndRecalledNewestFirst(t *testing.T) {
	s, now := openAt(t, t.TempDir()), time.UnixMicro(1700000000000001).UTC()
	s.now = func() time.Time { return now }
	require.NoError(t, s.Remember(t.Context(), "p", "r1", notes{"a": []byte(`1`), "b": []byte(`2`), "c": []byte(`3`)}))
	require.NoError(t, s.Remember(t.Context(), "p", "r2", notes{"c": []byte(`12345678901234567890`), "b": []byte(" null\n")}))
	require.NoError(t, s.Remember(t.Context(), "q", "r3", notes{"a": []byte(`null`)}))
	want := []Note{{"c", []byte(`12345678901234567890`), "r2", now}, {"a", []byte(`1`), "r1", now}}
	assert.Equal(t, want, recall(t, s, "p", 9))
	assert.Equal(t, want[:1], recall(t, s, "p", 1))
	assert.Empty(t, recall(t, s, "p", -1))
	assert.Empty(t, recall(t, s, "q", 9))
}

func TestMemoryIsBounded(t *testing.T) {
	s, many := openAt(t, t.TempDir()), notes{}
	for i := range MaxNotes {
		many[fmt.Sprint(i)] = []byte(`1`)
	}
	require.NoError(t, s.Remember(t.Context(), "p", "r1", notes{"oldest": []byte(`1`)}))
	require.NoError(t, s.Remember(t.Context(), "p", "r2", many))
	got := recall(t, s, "p", 2*MaxNotes)
	require.Len(t, got, MaxNotes)
	assert.Equal(t, "r2", got[MaxNotes-1].RunID)

	many["one more"] = []byte(`1`)
	for want, bad := range map[string]notes{
		"number of notes": many,
		"key":             {"ok": []byte(`1`), strings.Repeat("k", MaxKeyBytes+1): []byte(`1`)},
		`note "big"`:      {"ok": []byte(`1`), "big": []byte(strings.Repeat("1", MaxNoteBytes+1))},
		"not JSON":        {"ok": []byte(`1`), "k": []byte(`{`)},
	} {
		assert.ErrorContains(t, s.Remember(t.Context(), "q", "r3", bad), want)
	}
	assert.Empty(t, recall(t, s, "q", 9))
}

func BenchmarkRecall(b *testing.B) {
	s := openAt(b, b.TempDir())
	require.NoError(b, s.Remember(b.Context(), "p", "r", notes{"a": []byte(`1`), "b": []byte(`2`)}))
	for b.Loop() {
		if got, err := s.Recall(b.Context(), "p", 10); len(got) != 2 {
			b.Fatal(err)
		}
	}
}
