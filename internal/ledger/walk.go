package ledger

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"
)

// walk rebuilds the tree and the span chain from the rows, and checks that they
// pass through the anchor and end at the signed checkpoint.
func (v *verification) walk(ctx context.Context, tx *sql.Tx, signed checkpoint) error {
	spans, err := tx.QueryContext(ctx, `SELECT `+runColumns+`, position, records, chain, hashes
		FROM ledger_spans LEFT JOIN ledger_leaves USING (position) ORDER BY position`)
	if err != nil {
		return err
	}
	defer func() { _ = spans.Close() }()
	rows, err := tx.QueryContext(ctx, `SELECT position, CAST(body AS BLOB) FROM ledger_records ORDER BY position`)
	if err != nil {
		return err
	}
	defer func() { _ = rows.Close() }()
	records := &cursor{rows: rows}

	var built head
	anchored := v.anchor == nil || v.anchor.size == 0 || v.anchor.size > signed.size
	for spans.Next() {
		var position, count int64
		var chain, leaves []byte
		run, err := scanRun(spans, &position, &count, &chain, &leaves)
		if err != nil {
			return err
		}
		switch next := built.tree.size; {
		case position > next && next < signed.size:
			return unindexed(records, next)
		case position != next || next >= signed.size:
			return inRun(run, tampered(Inserted, position, "an index row was inserted at record %d", position))
		}
		built.chain = link(built.chain, position, count, spanContent(run, leaves))
		if len(leaves)%tlog.HashSize != 0 || int64(len(leaves)/tlog.HashSize) != count || !bytes.Equal(chain, built.chain[:]) {
			return inRun(run, tampered(Altered, position, "the index row or stored hashes of the records from %d were changed", position))
		}
		for ; len(leaves) > 0; leaves = leaves[tlog.HashSize:] {
			if err := v.record(ctx, tx, records, run, built.tree.size, tlog.Hash(leaves)); err != nil {
				return err
			}
			built.tree.push(tlog.Hash(leaves))
		}
		if !anchored && built.tree.size == v.anchor.size {
			anchored = built.checkpoint() == *v.anchor
		}
	}
	if err := spans.Err(); err != nil {
		return err
	}
	if built.tree.size < signed.size {
		return unindexed(records, built.tree.size)
	}
	if ok, err := records.next(); err != nil {
		return err
	} else if ok {
		return tampered(Inserted, records.position, "record %d was inserted; the checkpoint covers %d", records.position, signed.size)
	}
	switch got := built.checkpoint(); {
	case got.size != signed.size || got.root != signed.root:
		return tampered(BadCheckpoint, -1, "records were rewritten together with their hashes: they do not lead to the signed root")
	case got.chain != signed.chain:
		return tampered(Altered, -1, "the run index was rewritten: it does not lead to the signed checkpoint")
	case !anchored:
		return tampered(Forked, -1, "the first %d records are not those of the given checkpoint: the ledger was forked or rewritten", v.anchor.size)
	}
	return rows.Err()
}

// cursor reads records in order.
type cursor struct {
	rows     *sql.Rows
	position int64
	body     sql.RawBytes
}

func (c *cursor) next() (bool, error) {
	if !c.rows.Next() {
		return false, c.rows.Err()
	}
	return true, c.rows.Scan(&c.position, &c.body)
}

// record checks that the next row is the record written at index.
func (v *verification) record(ctx context.Context, tx *sql.Tx, c *cursor, run Run, index int64, want tlog.Hash) error {
	ok, err := c.next()
	switch {
	case err != nil:
		return err
	case ok && c.position < index:
		return tampered(Inserted, c.position, "record %d was inserted", c.position)
	case !ok:
		return inRun(run, tampered(Removed, index, "record %d was removed", index))
	}
	if c.position > index || tlog.RecordHash(c.body) != want {
		fault, err := diagnose(ctx, tx, c, index, want)
		if err != nil {
			return err
		}
		return inRun(run, fault)
	}
	if v.each != nil {
		if err := v.each(index, c.body, v.key.key); err != nil {
			return fmt.Errorf("record %d (run %q): %w", index, run.ID, err)
		}
	}
	return nil
}

// diagnose says why the cursor's row is not the record written at index, from
// whether that record lies further on, and whether this row was written later.
func diagnose(ctx context.Context, tx *sql.Tx, c *cursor, index int64, want tlog.Hash) (*TamperError, error) {
	gap, got := c.position > index, tlog.RecordHash(c.body)
	var early bool
	err := tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM ledger_leaves
		WHERE position + length(hashes) / 32 > ?1 + 1 AND instr(substr(hashes, max(?1 + 1 - position, 0) * 32 + 1), ?2))`, index, got[:]).Scan(&early)
	if err != nil {
		return nil, err
	}
	moved := false
	for more := true; more && !moved; {
		if moved = tlog.RecordHash(c.body) == want; !moved {
			if more, err = c.next(); err != nil {
				return nil, err
			}
		}
	}
	switch {
	case moved && (early || gap):
		return tampered(Reordered, index, "record %d was moved to position %d", index, c.position), nil
	case moved:
		return tampered(Inserted, index, "record %d was inserted", index), nil
	case early || gap:
		return tampered(Removed, index, "record %d was removed", index), nil
	}
	return tampered(Edited, index, "record %d was edited", index), nil
}

// unindexed explains a record that the checkpoint covers and no span does.
func unindexed(c *cursor, index int64) error {
	ok, err := c.next()
	if err != nil {
		return err
	}
	if ok && c.position == index {
		return tampered(Altered, index, "record %d is hidden: its index row was removed", index)
	}
	return tampered(Removed, index, "record %d was removed, with its index row", index)
}

func inRun(run Run, fault *TamperError) error {
	fault.RunID = run.ID
	return fault
}
