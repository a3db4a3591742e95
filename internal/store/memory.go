package store

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"
)

// Limits of a principal's memory.
const (
	MaxNotes     = 1000 // the least recently written go first
	MaxNoteBytes = 64 << 10
)

// Note is one thing remembered for a principal.
type Note struct {
	Key     string
	Value   json.RawMessage
	RunID   string // the run that last wrote it
	Updated time.Time
}

// Remember writes all of notes or none. A null or empty value forgets its key.
func (s *Store) Remember(ctx context.Context, principal, runID string, notes map[string]json.RawMessage) error {
	if len(notes) == 0 {
		return nil
	}
	if len(notes) > MaxNotes {
		return &LimitError{"the number of notes", len(notes), MaxNotes}
	}
	keys := slices.Sorted(maps.Keys(notes))
	for _, key := range keys {
		switch value := notes[key]; {
		case len(key) > MaxKeyBytes:
			return &LimitError{"the size in bytes of a note's key", len(key), MaxKeyBytes}
		case len(value) > MaxNoteBytes:
			return &LimitError{fmt.Sprintf("the size in bytes of note %q", key), len(value), MaxNoteBytes}
		case len(value) > 0 && !json.Valid(value):
			return fmt.Errorf("note %q is not JSON", key)
		}
	}
	now := s.now().UnixMicro()
	return s.Write(ctx, func(tx *Tx) (err error) {
		tx.BeforeCommit(trimKey{"notes", principal}, func() error { return trim(tx, "notes", principal, MaxNotes) })
		// Backwards, so that Recall lists one call's notes in key order.
		for _, key := range slices.Backward(keys) {
			if value := string(bytes.TrimSpace(notes[key])); value == "" || value == "null" {
				_, err = tx.Exec(`DELETE FROM notes WHERE principal = ? AND key = ?`, principal, key)
			} else {
				_, err = tx.Exec(`INSERT OR REPLACE INTO notes (principal, key, run_id, updated, value) VALUES (?, ?, ?, ?, ?)`,
					principal, key, runID, now, value)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// Recall returns up to limit of a principal's notes, newest first.
func (s *Store) Recall(ctx context.Context, principal string, limit int) ([]Note, error) {
	if err := ctx.Err(); err != nil || limit <= 0 {
		return nil, err
	}
	// The +0 stops SQLite from planning the statement afresh for each bound limit.
	rows, err := s.Query(context.WithoutCancel(ctx),
		`SELECT key, value, run_id, updated FROM notes WHERE principal = ? ORDER BY seq DESC LIMIT ?+0`, principal, limit)
	if err != nil {
		return nil, fmt.Errorf("reading memory: %w", err)
	}
	defer func() { _ = rows.Close() }()
	var notes []Note
	for rows.Next() {
		var n Note
		var updated int64
		if err := rows.Scan(&n.Key, (*[]byte)(&n.Value), &n.RunID, &updated); err != nil {
			return nil, err
		}
		n.Updated = time.UnixMicro(updated).UTC()
		notes = append(notes, n)
	}
	return notes, rows.Err()
}
