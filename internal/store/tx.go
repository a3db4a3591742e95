package store

import (
	"context"
	"database/sql"
	"fmt"
)

// Tx is the transaction that a group of writes share. It is valid only during
// the call that it was passed to. Each distinct query is prepared once and kept.
type Tx struct {
	w      *writer
	keys   map[any]bool
	before []func() error
	after  []func()
}

// Exec runs one statement.
func (tx *Tx) Exec(query string, args ...any) (sql.Result, error) {
	stmt, err := tx.prepare(query)
	if err != nil {
		return nil, err
	}
	return stmt.Exec(args...)
}

// Scan reads a query's first row into dest, or returns sql.ErrNoRows.
func (tx *Tx) Scan(query string, args []any, dest ...any) error {
	stmt, err := tx.prepare(query)
	if err != nil {
		return err
	}
	return stmt.QueryRow(args...).Scan(dest...)
}

// BeforeCommit runs f after the group's last write, once for each distinct key.
// It suits work that a whole group can share.
func (tx *Tx) BeforeCommit(key any, f func() error) {
	if tx.keys[key] {
		return
	}
	if tx.keys == nil {
		tx.keys = map[any]bool{}
	}
	tx.keys[key] = true
	tx.before = append(tx.before, f)
}

// AfterCommit runs f once the transaction is durable, before any Write returns.
func (tx *Tx) AfterCommit(f func()) { tx.after = append(tx.after, f) }

func (tx *Tx) prepare(query string) (*sql.Stmt, error) {
	if stmt, ok := tx.w.statements[query]; ok {
		return stmt, nil
	}
	stmt, err := tx.w.conn.PrepareContext(context.Background(), query)
	if err == nil {
		tx.w.statements[query] = stmt
	}
	return stmt, err
}

func (tx *Tx) commit(group []*job) (err error) {
	defer func() {
		if err != nil {
			tx.rollback()
		}
	}()
	for _, j := range group {
		if err := j.apply(tx); err != nil {
			return err
		}
	}
	for _, f := range tx.before {
		if err := f(); err != nil {
			return err
		}
	}
	if _, err := tx.Exec("COMMIT"); err != nil {
		return fmt.Errorf("committing to the store: %w", err)
	}
	for _, f := range tx.after {
		f()
	}
	return nil
}

// rollback ignores its error: after a full disk SQLite has rolled back already.
func (tx *Tx) rollback() { _, _ = tx.Exec("ROLLBACK") }
