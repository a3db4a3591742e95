package ledger

import (
	"crypto/sha256"
	"database/sql"
	"encoding/binary"
	"time"

	"golang.org/x/mod/sumdb/tlog"
)

// Run describes one run. Started is kept to the microsecond.
type Run struct {
	ID, Corr, TaskID, Principal, Intent, Stack, Generation, Outcome string
	Started                                                         time.Time
}

// A span is one Append: consecutive records, and their run as it then stood.
// Spans are never updated, and form a hash chain whose end is in the
// checkpoint, so the index is as hard to alter as the records.
const runColumns = `run_id, corr, task_id, principal, intent, stack, generation, outcome, started`

// scanRun reads a row that starts with runColumns.
func scanRun(rows *sql.Rows, rest ...any) (Run, error) {
	var r Run
	var started int64
	err := rows.Scan(append([]any{&r.ID, &r.Corr, &r.TaskID, &r.Principal, &r.Intent, &r.Stack, &r.Generation, &r.Outcome, &started}, rest...)...)
	r.Started = time.UnixMicro(started).UTC()
	return r, err
}

// spanHashes stand for a span's content in the chain. The description is
// hashed apart so that the chain can be checked from its hash alone.
type spanHashes struct{ run, leaves tlog.Hash }

func spanContent(r Run, leaves []byte) spanHashes {
	b := make([]byte, 0, 512)
	for _, field := range [...]string{r.ID, r.Corr, r.TaskID, r.Principal, r.Intent, r.Stack, r.Generation, r.Outcome} {
		b = append(binary.BigEndian.AppendUint64(b, uint64(len(field))), field...)
	}
	b = binary.BigEndian.AppendUint64(b, uint64(r.Started.UnixMicro()))
	return spanHashes{run: sha256.Sum256(b), leaves: sha256.Sum256(leaves)}
}

// link extends the chain by one span. The tree's hashes start with 0 and 1.
func link(previous tlog.Hash, position, records int64, content spanHashes) tlog.Hash {
	b := append(make([]byte, 0, 128), 2)
	b = append(b, previous[:]...)
	b = binary.BigEndian.AppendUint64(b, uint64(position))
	b = binary.BigEndian.AppendUint64(b, uint64(records))
	b = append(b, content.run[:]...)
	return sha256.Sum256(append(b, content.leaves[:]...))
}
