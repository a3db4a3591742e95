package store

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

func awaitQueued(t *testing.T, s *Store, n int) {
	t.Helper()
	require.Eventually(t, func() bool {
		s.writer.mu.Lock()
		defer s.writer.mu.Unlock()
		return len(s.writer.queue) == n
	}, 10*time.Second, time.Millisecond)
}

func insertNote(tx *Tx, key string) error {
	_, err := tx.Exec(`INSERT INTO notes (principal, key, run_id, updated, value) VALUES ('p', ?, '', 0, '1')`, key)
	return err
}

// asOneGroup queues n writes behind another program's lock, then lets them go.
func asOneGroup(t *testing.T, s *Store, n int, apply func(i int, tx *Tx) error) []error {
	lock := outside(t, s.Dir(), `BEGIN IMMEDIATE`)
	errs := make([]error, n)
	var g errgroup.Group
	for i := range n {
		g.Go(func() error {
			errs[i] = s.Write(t.Context(), func(tx *Tx) error { return apply(i, tx) })
			return nil
		})
	}
	awaitQueued(t, s, n)
	require.NoError(t, errors.Join(lock.Close(), g.Wait()))
	return errs
}

func TestWaitingWritesShareOneCommit(t *testing.T) {
	s, commits := openAt(t, t.TempDir()), 0
	errs := asOneGroup(t, s, 20, func(i int, tx *Tx) error {
		tx.BeforeCommit("count", func() error { commits++; return nil })
		return insertNote(tx, fmt.Sprint(i))
	})
	require.NoError(t, errors.Join(errs...))
	assert.Equal(t, 1, commits)
	assert.Equal(t, 20, count(t, s, `SELECT count(*) FROM notes`))
}

func TestFailedWriteIsUndoneAndSparesItsGroup(t *testing.T) {
	s, refused := openAt(t, t.TempDir()), errors.New("refused")
	errs := asOneGroup(t, s, 3, func(i int, tx *Tx) error {
		if err := insertNote(tx, fmt.Sprint(i)); err != nil || i != 1 {
			return err
		}
		return refused
	})
	assert.Equal(t, []error{nil, refused, nil}, errs)
	assert.Equal(t, 2, count(t, s, `SELECT count(*) FROM notes`))
}

func TestLockHeldTooLongFailsAndRecovers(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, openAt(t, dir).Close())
	lock := outside(t, dir, `BEGIN IMMEDIATE`)
	s, err := open(t.Context(), dir, 50*time.Millisecond)
	require.NoError(t, err, "opening takes no write lock")
	defer func() { require.NoError(t, s.Close()) }()
	write := func() error { return s.Write(t.Context(), func(tx *Tx) error { return insertNote(tx, "k") }) }
	require.ErrorContains(t, write(), "locked by another process")
	require.NoError(t, lock.Close())
	require.NoError(t, write())
}

func TestCancellingAWrite(t *testing.T) {
	s := openAt(t, t.TempDir())
	lock := outside(t, s.Dir(), `BEGIN IMMEDIATE`)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	require.ErrorIs(t, s.Write(ctx, func(tx *Tx) error { return insertNote(tx, "waiting") }), context.DeadlineExceeded)
	require.NoError(t, lock.Close())

	ctx, cancel = context.WithCancel(t.Context())
	defer cancel()
	require.NoError(t, s.Write(ctx, func(tx *Tx) error {
		cancel()
		return insertNote(tx, "started")
	}))
	notes, err := s.Recall(t.Context(), "p", 9)
	require.NoError(t, err)
	require.Len(t, notes, 1)
	assert.Equal(t, "started", notes[0].Key)
}
