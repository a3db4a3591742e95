// Package ledger keeps the record of every run: an append-only list of
// envelopes under an RFC 6962 Merkle tree, whose head is signed at each commit.
// docs/ledger.md specifies the formats.
package ledger

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/lamina-run/lamina/internal/store"
)

// ActionPrefix starts every message that Sign accepts. No checkpoint starts with it.
const ActionPrefix = "lamina-action-v1\n"

// MaxRecordBytes bounds one record.
const MaxRecordBytes = 64 << 20

// rowsPerInsert is the most records that one statement inserts.
const rowsPerInsert = 64

// ErrClosed is returned by a write to a closed ledger.
var ErrClosed = errors.New("the ledger is closed")

// Ledger appends to a store's log and reads it. It is safe for concurrent use.
type Ledger struct {
	*Reader
	key     *signingKey
	inserts [rowsPerInsert + 1]string // by number of rows
	closed  atomic.Bool

	// Only the store's writing goroutine touches these.
	known   head      // the last head that this process committed or checked
	draft   head      // the head that drafted is building
	drafted *store.Tx // the transaction that draft belongs to
}

// Open opens the store's ledger for writing, making its key on first use.
// To read or verify without the private key, use NewReader.
func Open(ctx context.Context, s *store.Store) (*Ledger, error) {
	l := &Ledger{Reader: NewReader(s)}
	for n := 1; n <= rowsPerInsert; n++ {
		// A NULL position is the one after the last. OR FAIL spares SQLite a
		// statement journal; any failure rolls the whole transaction back.
		l.inserts[n] = `INSERT OR FAIL INTO ledger_records (position, body) VALUES (?, CAST(? AS TEXT))` +
			strings.Repeat(`, (NULL, CAST(? AS TEXT))`, n-1)
	}
	if err := l.loadOrCreateKey(ctx); err != nil {
		return nil, fmt.Errorf("opening the ledger: %w", err)
	}
	return l, nil
}

// Close refuses further appends. The store stays open.
func (l *Ledger) Close() error {
	l.closed.Store(true)
	return nil
}

// Append adds records to a run and returns nil once they are durable under a
// signed checkpoint. On an error, a context's included, none was written.
// The run is described from then on by the fields given here.
func (l *Ledger) Append(ctx context.Context, run Run, records [][]byte) error {
	switch {
	case l.closed.Load():
		return ErrClosed
	case run.ID == "":
		return errors.New("appending to the ledger: the run has no id")
	case len(records) == 0 && run.Outcome != "":
		return fmt.Errorf("appending run %s: an outcome needs at least one record", run.ID)
	case len(records) == 0:
		return nil
	}
	// Hashing happens here, on the caller's core, and not in the shared commit.
	leaves := make([]byte, 0, len(records)*tlog.HashSize)
	for i, record := range records {
		if err := checkRecord(record); err != nil {
			return fmt.Errorf("appending run %s: record %d %w", run.ID, i, err)
		}
		leaf := tlog.RecordHash(record)
		leaves = append(leaves, leaf[:]...)
	}
	content := spanContent(run, leaves)
	err := l.store.Write(ctx, func(tx *store.Tx) error { return l.append(tx, run, records, leaves, content) })
	if err != nil {
		return fmt.Errorf("appending run %s to the ledger: %w", run.ID, err)
	}
	return nil
}

// checkRecord guards Export's one-object-a-line framing. The host serialised
// the record, so it is not parsed again.
func checkRecord(record []byte) error {
	switch {
	case len(record) > MaxRecordBytes:
		return fmt.Errorf("is %d bytes, over the limit of %d", len(record), MaxRecordBytes)
	case bytes.IndexByte(record, '\n') >= 0 || bytes.IndexByte(record, '\r') >= 0:
		return errors.New("holds a line break")
	case len(record) < 2 || record[0] != '{' || record[len(record)-1] != '}':
		return errors.New("is not a JSON object")
	}
	return nil
}

func (l *Ledger) append(tx *store.Tx, run Run, records [][]byte, leaves []byte, content spanHashes) error {
	if l.drafted != tx {
		h, err := l.trustedHead(tx)
		if err != nil {
			return err
		}
		l.draft, l.drafted = h.clone(), tx
		tx.BeforeCommit(l, func() error { return l.seal(tx) })
	}
	first := l.draft.tree.size
	if err := l.insertRecords(tx, first, records); err != nil {
		return err
	}
	for rest := leaves; len(rest) > 0; rest = rest[tlog.HashSize:] {
		l.draft.tree.push(tlog.Hash(rest))
	}
	l.draft.chain = link(l.draft.chain, first, int64(len(records)), content)
	if _, err := tx.Exec(`INSERT INTO ledger_leaves (position, hashes) VALUES (?, ?)`, first, leaves); err != nil {
		return err
	}
	_, err := tx.Exec(`INSERT INTO ledger_spans (position, records, `+runColumns+`, chain) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
		first, len(records), run.ID, run.Corr, run.TaskID, run.Principal, run.Intent, run.Stack, run.Generation, run.Outcome,
		run.Started.UnixMicro(), l.draft.chain[:])
	return err
}

func (l *Ledger) insertRecords(tx *store.Tx, position int64, records [][]byte) error {
	var args [1 + rowsPerInsert]any
	for len(records) > 0 {
		n := min(len(records), rowsPerInsert)
		args[0] = position
		for i, record := range records[:n] {
			args[1+i] = record
		}
		result, err := tx.Exec(l.inserts[n], args[:1+n]...)
		if err != nil {
			return err
		}
		if last, err := result.LastInsertId(); err != nil {
			return err
		} else if last != position+int64(n)-1 {
			return tampered(Altered, position, "records from %d on were not stored where they were put", position)
		}
		position, records = position+int64(n), records[n:]
	}
	return nil
}

// seal signs the head that a group of appends has built.
func (l *Ledger) seal(tx *store.Tx) (err error) {
	if l.draft.signed, err = l.key.signCheckpoint(l.draft.checkpoint()); err != nil {
		return err
	}
	tx.AfterCommit(func() { l.known = l.draft })
	_, err = tx.Exec(`UPDATE ledger_logs SET checkpoint = ?, frontier = ? WHERE id = 0`, l.draft.signed, l.draft.tree.marshal())
	return err
}

// Ping reports whether an append could start: the write lock can be had, and
// the head matches its signed checkpoint. It writes nothing.
func (l *Ledger) Ping(ctx context.Context) error {
	if l.closed.Load() {
		return ErrClosed
	}
	return l.store.Write(ctx, func(tx *store.Tx) error {
		if l.drafted == tx {
			return nil // An append in this group has just checked it.
		}
		_, err := l.trustedHead(tx)
		return err
	})
}

// Sign returns the Ed25519 signature of msg, or nil unless msg starts with
// ActionPrefix, so that no caller can obtain a checkpoint's signature.
func (l *Ledger) Sign(msg []byte) []byte {
	if !bytes.HasPrefix(msg, []byte(ActionPrefix)) {
		return nil
	}
	return ed25519.Sign(l.key.private, msg)
}

// KeyID names the key, for an envelope's `kid`.
func (l *Ledger) KeyID() string { return l.key.id }

// PublicKey returns the key that verifies checkpoints and actions, in the
// verifier form of golang.org/x/mod/sumdb/note.
func (l *Ledger) PublicKey() string { return l.key.text }
