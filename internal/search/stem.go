package search

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync"

	_ "modernc.org/sqlite" // FTS5 supplies the Porter stemmer.
)

const maxKnownStems = 200_000

// stemmer borrows FTS5's Porter stemmer through an in-memory table. Ranking is
// not left to FTS5, whose statistics span a whole table and so would let
// sources that a caller may not read change its scores.
type stemmer struct {
	mu     sync.Mutex
	db     *sql.DB
	conn   *sql.Conn
	known  map[string]string
	closed bool
}

// stem returns each word's stem. Only English-looking words have one of their own.
func (s *stemmer) stem(words []string) ([]string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, ErrClosed
	}
	if s.known == nil || len(s.known) > maxKnownStems {
		s.known = map[string]string{}
	}
	stems := make([]string, len(words))
	var asked []string
	var places []int
	for i, word := range words {
		if stem, ok := s.known[word]; ok {
			stems[i] = stem
		} else if stems[i] = word; len(word) > 2 && !strings.ContainsFunc(word, func(r rune) bool { return r < 'a' || r > 'z' }) {
			asked, places = append(asked, word), append(places, i)
		}
	}
	if len(asked) == 0 {
		return stems, nil
	}
	err := s.porter(asked, func(n int, stem string) {
		stems[places[n]] = stem
		s.known[strings.Clone(asked[n])] = stem // The word is a slice of a whole file.
	})
	if err != nil {
		return nil, fmt.Errorf("stemming: %w", err)
	}
	return stems, nil
}

// porter indexes words as one row, reads back the term at each position, and rolls back.
func (s *stemmer) porter(words []string, found func(n int, stem string)) error {
	ctx := context.Background() // The work is in memory and bounded by MaxFileBytes.
	if s.conn == nil {
		if err := s.connect(ctx); err != nil {
			return errors.Join(err, s.disconnect())
		}
	}
	tx, err := s.conn.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if _, err := tx.Exec(`INSERT INTO words (rowid, text) VALUES (1, ?)`, strings.Join(words, " ")); err != nil {
		return err
	}
	rows, err := tx.Query(`SELECT "offset", term FROM stems`)
	if err != nil {
		return err
	}
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		var n int
		var stem string
		if err := rows.Scan(&n, &stem); err != nil {
			return err
		}
		found(n, stem)
	}
	return rows.Err()
}

func (s *stemmer) connect(ctx context.Context) (err error) {
	if s.db, err = sql.Open("sqlite", ":memory:"); err != nil {
		return err
	}
	if s.conn, err = s.db.Conn(ctx); err != nil {
		return err
	}
	_, err = s.conn.ExecContext(ctx, `CREATE VIRTUAL TABLE words USING fts5(text, content='', columnsize=0, tokenize='porter ascii');
		CREATE VIRTUAL TABLE stems USING fts5vocab(words, instance)`)
	return err
}

func (s *stemmer) disconnect() (err error) {
	if s.conn != nil {
		err = s.conn.Close()
	}
	if s.db != nil {
		err = errors.Join(err, s.db.Close())
	}
	s.conn, s.db = nil, nil
	return err
}

func (s *stemmer) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed, s.known = true, nil
	return s.disconnect()
}
