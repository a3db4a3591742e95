package ledger

import (
	"bytes"
	"database/sql"
	"errors"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/lamina-run/lamina/internal/store"
)

// head is the state that the next append builds on.
type head struct {
	tree   tree
	chain  tlog.Hash
	signed string
}

func (h head) clone() head {
	h.tree.frontier = slices.Clone(h.tree.frontier)
	return h
}

func (h head) checkpoint() checkpoint {
	return checkpoint{size: h.tree.size, root: h.tree.root(), chain: h.chain}
}

// storedHead is what the tables say of their own end, not yet believed.
type storedHead struct {
	key, signed         string
	frontier, chain     []byte
	recordEnd, spansEnd int64
}

const headQuery = `SELECT public_key, checkpoint, frontier,
	(SELECT chain FROM ledger_spans ORDER BY position DESC LIMIT 1),
	coalesce((SELECT max(position) + 1 FROM ledger_records), 0),
	coalesce((SELECT position + records FROM ledger_spans ORDER BY position DESC LIMIT 1), 0)
	FROM ledger_logs WHERE id = 0`

func (s *storedHead) fields() []any {
	return []any{&s.key, &s.signed, &s.frontier, &s.chain, &s.recordEnd, &s.spansEnd}
}

// open returns the head that key signed, if the stored frontier leads to its root.
func (s *storedHead) open(key *publicKey) (head, error) {
	c, err := key.openCheckpoint(s.signed)
	if err != nil {
		return head{}, tampered(BadCheckpoint, -1, "the stored checkpoint is not valid under key %s: %v", key.id, err)
	}
	t, ok := unmarshalTree(c.size, s.frontier)
	if !ok || t.root() != c.root {
		return head{}, tampered(BadCheckpoint, -1, "the stored tree head does not match the signed checkpoint")
	}
	return head{tree: t, chain: c.chain, signed: s.signed}, nil
}

// endsAt checks that the tables end where h does.
func (s *storedHead) endsAt(h head) error {
	switch size := h.tree.size; {
	case s.recordEnd < size:
		return tampered(Removed, s.recordEnd, "records from %d on were removed; the checkpoint covers %d", s.recordEnd, size)
	case s.recordEnd > size:
		return tampered(Inserted, size, "records were inserted after the %d that the checkpoint covers", size)
	case s.spansEnd != size || size > 0 && !bytes.Equal(s.chain, h.chain[:]):
		return tampered(Altered, -1, "the run index does not end where the signed checkpoint does")
	}
	return nil
}

// trustedHead returns the stored head if it is one that this key signed, and
// is no step back from what this process has seen. Its cost is independent of
// the ledger's size.
func (l *Ledger) trustedHead(tx *store.Tx) (head, error) {
	var stored storedHead
	if err := tx.Scan(headQuery, nil, stored.fields()...); errors.Is(err, sql.ErrNoRows) {
		return head{}, errNoCheckpoint()
	} else if err != nil {
		return head{}, err
	}
	if l.known.signed != "" && stored.signed == l.known.signed && bytes.Equal(stored.frontier, l.known.tree.marshal()) {
		return l.known, stored.endsAt(l.known)
	}
	h, err := stored.open(l.key.publicKey)
	if err != nil {
		return head{}, err
	}
	if err := stored.endsAt(h); err != nil {
		return head{}, err
	}
	if seen := l.known.tree.size; h.tree.size < seen {
		return head{}, tampered(Truncated, h.tree.size, "the ledger has gone back from %d records to %d", seen, h.tree.size)
	} else if seen > 0 {
		var chain []byte
		if err := tx.Scan(`SELECT (SELECT chain FROM ledger_spans WHERE position < ? ORDER BY position DESC LIMIT 1)`, []any{seen}, &chain); err != nil {
			return head{}, err
		}
		if !bytes.Equal(chain, l.known.chain[:]) {
			return head{}, tampered(Forked, -1, "the first %d records are no longer the ones that this process saw", seen)
		}
	}
	l.known = h
	return h, nil
}

func errNoCheckpoint() error {
	return tampered(BadCheckpoint, -1, "the signed checkpoint was removed")
}
