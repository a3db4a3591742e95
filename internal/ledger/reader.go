package ledger

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/lamina-run/lamina/internal/store"
)

// ErrUnused reports a store whose ledger was never opened for writing, and so
// has no key or checkpoint.
var ErrUnused = errors.New("the ledger has no key or checkpoint yet; run a task first")

// Reader reads and verifies a ledger. It needs no private key and writes nothing.
// Only Verify checks what it reads against the signed checkpoint.
type Reader struct{ store *store.Store }

// NewReader returns a Reader of the store's ledger.
func NewReader(s *store.Store) *Reader { return &Reader{store: s} }

// each calls scan for every row of a query.
func (r *Reader) each(ctx context.Context, scan func(*sql.Rows) error, query string, args ...any) error {
	rows, err := r.store.Query(ctx, query, args...)
	if err != nil {
		return fmt.Errorf("reading the ledger: %w", err)
	}
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

func (r *Reader) runs(ctx context.Context, query string, args ...any) (runs []Run, err error) {
	err = r.each(ctx, func(rows *sql.Rows) error {
		run, err := scanRun(rows)
		runs = append(runs, run)
		return err
	}, query, args...)
	if err != nil {
		return nil, err
	}
	return runs, nil
}

// Callers choose corr and task ids, often at random. Their indexes are split
// into segments of 2^18 positions, so that an append touches the same few pages
// however large the ledger is, and a lookup makes one seek in each segment.
const (
	withSegments = `WITH RECURSIVE segments (n) AS (SELECT 0 UNION ALL
		SELECT (SELECT min(position) FROM ledger_spans WHERE position > (n << 18 | 262143)) >> 18 FROM segments WHERE n NOT NULL) `
	anySegment = `position >> 18 IN segments`

	runsQuery = withSegments + `SELECT ` + runColumns + ` FROM ledger_spans WHERE position IN (
		SELECT (SELECT max(position) FROM ledger_spans WHERE run_id = found.id) FROM (
			SELECT ?1 AS id
			UNION SELECT run_id FROM ledger_spans WHERE ` + anySegment + ` AND corr = ?1
			UNION SELECT run_id FROM ledger_spans WHERE ` + anySegment + ` AND task_id = ?1) found)
		ORDER BY started, position`

	spanRecords = `SELECT body FROM ledger_spans s CROSS JOIN ledger_records r
		ON r.position >= s.position AND r.position < s.position + s.records `
	inOrder = ` ORDER BY s.position, r.position`

	byRunQuery = spanRecords + `WHERE run_id = ? AND principal = ?` + inOrder
	// A task is among its run's first records; the limit bounds the work for an id used over and over.
	byTaskQuery = withSegments + spanRecords + `WHERE s.position IN (SELECT position FROM ledger_spans
		WHERE ` + anySegment + ` AND task_id = ? AND principal = ? ORDER BY position >> 18, position LIMIT 64)` + inOrder
)

// Runs returns the runs with the given correlation id, run id or task id, oldest first.
func (r *Reader) Runs(ctx context.Context, id string) ([]Run, error) {
	if id == "" {
		return nil, nil
	}
	return r.runs(ctx, runsQuery, id)
}

// Latest returns the n runs that were last appended to, newest first.
func (r *Reader) Latest(ctx context.Context, n int) ([]Run, error) {
	return r.runs(ctx, `SELECT `+runColumns+` FROM ledger_spans s
		WHERE position = (SELECT max(position) FROM ledger_spans WHERE run_id = s.run_id)
		ORDER BY position DESC LIMIT ?`, max(n, 0))
}

// Records returns a run's records in order, or none for an unknown run.
func (r *Reader) Records(ctx context.Context, runID string) (records [][]byte, err error) {
	err = r.each(ctx, func(rows *sql.Rows) error {
		var body []byte
		err := rows.Scan(&body)
		records = append(records, body)
		return err
	}, spanRecords+`WHERE run_id = ?`+inOrder, runID)
	if err != nil {
		return nil, err
	}
	return records, nil
}

// Find returns the envelope with a host-made id or a task's id from one
// principal's runs. Of several tasks with one id it returns the first.
func (r *Reader) Find(ctx context.Context, principal, envelopeID string) ([]byte, bool, error) {
	// The host's ids come first, so that a task cannot take one over.
	if dot := strings.LastIndexByte(envelopeID, '.'); dot > 0 {
		record, ok, err := r.find(ctx, byRunQuery, envelopeID[:dot], principal, envelopeID)
		if ok || err != nil {
			return record, ok, err
		}
	}
	return r.find(ctx, byTaskQuery, envelopeID, principal, envelopeID)
}

func (r *Reader) find(ctx context.Context, query, value, principal, id string) (found []byte, ok bool, err error) {
	errFound := errors.New("found")
	err = r.each(ctx, func(rows *sql.Rows) error {
		var body sql.RawBytes
		if err := rows.Scan(&body); err != nil {
			return err
		}
		if !hasID(body, id) {
			return nil
		}
		found = bytes.Clone(body)
		return errFound
	}, query, value, principal)
	if errors.Is(err, errFound) {
		return found, true, nil
	}
	return nil, false, err
}

func hasID(record []byte, id string) bool {
	if !bytes.Contains(record, []byte(id)) && bytes.IndexByte(record, '\\') < 0 {
		return false
	}
	// A struct would match "ID" too, which a task may carry as a field of its own.
	var fields map[string]json.RawMessage
	var got string
	return json.Unmarshal(record, &fields) == nil && json.Unmarshal(fields["id"], &got) == nil && got == id
}

// Export writes the records that the ledger holds now, in order, one a line.
func (r *Reader) Export(ctx context.Context, w io.Writer) error {
	var last int64
	err := r.each(ctx, func(rows *sql.Rows) error { return rows.Scan(&last) }, `SELECT coalesce(max(position), -1) FROM ledger_records`)
	if err != nil {
		return err
	}
	// Read in pages: a snapshot held open for a slow reader would make the WAL grow.
	const pageBytes = 256 << 10
	errFull := errors.New("page full")
	var page []byte
	for after, more := int64(math.MinInt64), true; more; {
		page = page[:0]
		err := r.each(ctx, func(rows *sql.Rows) error {
			var body sql.RawBytes
			if err := rows.Scan(&after, &body); err != nil {
				return err
			}
			if page = append(append(page, body...), '\n'); len(page) >= pageBytes {
				return errFull
			}
			return nil
		}, `SELECT position, body FROM ledger_records WHERE position > ? AND position <= ? ORDER BY position`, after, last)
		if more = errors.Is(err, errFull); err != nil && !more {
			return err
		}
		if _, err := w.Write(page); err != nil {
			return err
		}
	}
	return nil
}

// Checkpoint returns the newest signed checkpoint, to be kept elsewhere.
func (r *Reader) Checkpoint(ctx context.Context) ([]byte, error) {
	stored, err := r.storedHead(ctx)
	if err != nil {
		return nil, err
	}
	key, err := parsePublicKey(stored.key)
	if err != nil {
		return nil, errStoredKey()
	}
	h, err := stored.open(key)
	if err == nil {
		err = stored.endsAt(h)
	}
	if err != nil {
		return nil, err
	}
	return []byte(stored.signed), nil
}

// StoredKey returns the public key that the store names as the ledger's.
func (r *Reader) StoredKey(ctx context.Context) (string, error) {
	stored, err := r.storedHead(ctx)
	if err != nil {
		return "", err
	}
	key, err := parsePublicKey(stored.key)
	if err != nil {
		return "", errStoredKey()
	}
	return key.text, nil
}

func (r *Reader) storedHead(ctx context.Context) (stored storedHead, err error) {
	err = r.store.Snapshot(ctx, func(tx *sql.Tx) error {
		stored, err = readHead(ctx, tx)
		return err
	})
	return stored, err
}

func readHead(ctx context.Context, tx *sql.Tx) (stored storedHead, err error) {
	if err = tx.QueryRowContext(ctx, headQuery).Scan(stored.fields()...); !errors.Is(err, sql.ErrNoRows) {
		return stored, err
	}
	var used bool
	if err := tx.QueryRowContext(ctx, usedQuery).Scan(&used); err != nil {
		return stored, err
	}
	if used {
		return stored, errNoCheckpoint()
	}
	return stored, ErrUnused
}

func errStoredKey() error { return tampered(WrongKey, -1, "the stored public key is malformed") }
