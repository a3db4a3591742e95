package store

import (
	"context"
	"fmt"
	"time"
)

// Limits of the answer cache.
const (
	MaxAnswers     = 1000 // for each principal; the oldest go first
	MaxAnswerBytes = 1 << 20
	MaxKeyBytes    = 1024 // of an answer or a note
)

// LimitError reports a value too large to keep. Nothing was written.
type LimitError struct {
	What        string
	Size, Limit int
}

func (e *LimitError) Error() string {
	return fmt.Sprintf("%s is %d, over the limit of %d", e.What, e.Size, e.Limit)
}

// CacheGet returns the unexpired answer that CachePut stored under the same
// principal, generation and key.
func (s *Store) CacheGet(ctx context.Context, principal, generation, key string) ([]byte, bool, error) {
	if err := ctx.Err(); err != nil {
		return nil, false, err
	}
	// Watching a context costs two goroutines, more than this lookup does.
	rows, err := s.Query(context.WithoutCancel(ctx),
		`SELECT value FROM answers WHERE principal = ? AND generation = ? AND key = ? AND expires > ?`,
		principal, generation, key, s.now().UnixMicro())
	if err != nil {
		return nil, false, fmt.Errorf("reading the answer cache: %w", err)
	}
	defer func() { _ = rows.Close() }()
	if !rows.Next() {
		return nil, false, rows.Err()
	}
	var value []byte
	err = rows.Scan(&value)
	return value, err == nil, err
}

// trimKey names a principal's share of a table, which a group trims once.
type trimKey struct{ table, principal string }

// CachePut stores an answer for ttl, replacing any under the same key.
func (s *Store) CachePut(ctx context.Context, principal, generation, key string, value []byte, ttl time.Duration) error {
	switch {
	case ttl <= 0:
		return fmt.Errorf("a cached answer's lifetime must be positive, not %v", ttl)
	case len(key) > MaxKeyBytes:
		return &LimitError{"the cache key's size in bytes", len(key), MaxKeyBytes}
	case len(value) > MaxAnswerBytes:
		return &LimitError{"the answer's size in bytes", len(value), MaxAnswerBytes}
	}
	now := s.now()
	return s.Write(ctx, func(tx *Tx) error {
		tx.BeforeCommit(trimKey{"answers", principal}, func() error {
			// More than a group can add, so pruning keeps up without one long pause.
			if _, err := tx.Exec(`DELETE FROM answers WHERE seq IN (SELECT seq FROM answers WHERE expires <= ? LIMIT ?+0)`,
				now.UnixMicro(), 2*maxGroup); err != nil {
				return err
			}
			return trim(tx, "answers", principal, MaxAnswers)
		})
		_, err := tx.Exec(`INSERT OR REPLACE INTO answers (principal, generation, key, expires, value) VALUES (?, ?, ?, ?, coalesce(?, x''))`,
			principal, generation, key, now.Add(ttl).UnixMicro(), value)
		return err
	})
}

// trim keeps a principal's newest rows. A replaced row takes a new seq.
func trim(tx *Tx, table, principal string, keep int) error {
	_, err := tx.Exec(`DELETE FROM `+table+` WHERE principal = ?1 AND seq <=
		(SELECT seq FROM `+table+` WHERE principal = ?1 ORDER BY seq DESC LIMIT 1 OFFSET ?2)`, principal, keep)
	return err
}
