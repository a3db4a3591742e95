package ledger

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/mod/sumdb/tlog"
	"golang.org/x/text/encoding/unicode"

	"github.com/lamina-run/lamina/internal/store"
)

// shift moves the records from a position on, in two steps so that none collide.
func shift(from, by int) string {
	return fmt.Sprintf(`UPDATE ledger_records SET position = position + 1000 WHERE position >= %d;
		UPDATE ledger_records SET position = position - 1000 + %d WHERE position >= 1000;`, from, by)
}

func swap(a, b int) string {
	return fmt.Sprintf(`UPDATE ledger_records SET position = -1 WHERE position = %[1]d;
		UPDATE ledger_records SET position = %[1]d WHERE position = %[2]d;
		UPDATE ledger_records SET position = %[2]d WHERE position = -1`, a, b)
}

func TestVerifyNamesWhatWasChanged(t *testing.T) {
	type tampering struct {
		script string
		kind   Kind
		index  int64
	}
	const hideFromIndex = `DROP INDEX ledger_spans_corr; CREATE INDEX ledger_spans_corr ON ledger_spans (position >> 18, corr) WHERE position != 5;
		PRAGMA writable_schema = ON;
		UPDATE sqlite_schema SET sql = 'CREATE INDEX ledger_spans_corr ON ledger_spans (position >> 18, corr)' WHERE name = 'ledger_spans_corr'`
	cases := map[string]tampering{
		"edited":                 {`UPDATE ledger_records SET body = replace(body, 'true', 'false') WHERE position = 7`, Edited, 7},
		"first edited":           {`UPDATE ledger_records SET body = body || ' ' WHERE position = 0`, Edited, 0},
		"last blanked":           {`UPDATE ledger_records SET body = NULL WHERE position = 14`, Edited, 14},
		"removed":                {`DELETE FROM ledger_records WHERE position = 7`, Removed, 7},
		"last removed":           {`DELETE FROM ledger_records WHERE position = 14`, Removed, 14},
		"all removed":            {`DELETE FROM ledger_records`, Removed, 0},
		"removed and closed up":  {`DELETE FROM ledger_records WHERE position = 9;` + shift(10, -1), Removed, 9},
		"run removed":            {`DELETE FROM ledger_records WHERE position BETWEEN 5 AND 9; DELETE FROM ledger_spans WHERE position = 5`, Removed, 5},
		"last run removed":       {`DELETE FROM ledger_records WHERE position >= 10; DELETE FROM ledger_spans WHERE position = 10`, Removed, 10},
		"inserted":               {shift(7, 1) + `INSERT INTO ledger_records VALUES (7, '{}')`, Inserted, 7},
		"duplicated":             {shift(7, 1) + `INSERT INTO ledger_records SELECT 7, body FROM ledger_records WHERE position = 6`, Inserted, 7},
		"inserted before":        {`INSERT INTO ledger_records VALUES (-5, '{}')`, Inserted, -5},
		"inserted after":         {`INSERT INTO ledger_records VALUES (15, '{}')`, Inserted, 15},
		"neighbours swapped":     {swap(6, 7), Reordered, 6},
		"swapped between runs":   {swap(2, 12), Reordered, 2},
		"moved to the end":       {`UPDATE ledger_records SET position = 99 WHERE position = 3`, Reordered, 3},
		"span removed":           {`DELETE FROM ledger_spans WHERE position = 5`, Altered, 5},
		"last span removed":      {`DELETE FROM ledger_spans WHERE position = 10`, Altered, 10},
		"span shortened":         {`UPDATE ledger_spans SET records = 4 WHERE position = 5`, Altered, 5},
		"span negative":          {`UPDATE ledger_spans SET records = -1 WHERE position = 5`, Altered, 5},
		"span backdated":         {`UPDATE ledger_spans SET started = started - 1 WHERE position = 5`, Altered, 5},
		"span fields run on":     {`UPDATE ledger_spans SET principal = 'loca', intent = 'l' || intent WHERE position = 5`, Altered, 5},
		"span added":             {`INSERT INTO ledger_spans SELECT 7, 1, ` + runColumns + `, chain FROM ledger_spans WHERE position = 0`, Inserted, 7},
		"span added at the end":  {`INSERT INTO ledger_spans SELECT 15, 0, ` + runColumns + `, chain FROM ledger_spans WHERE position = 0`, Inserted, 15},
		"hashes removed":         {`DELETE FROM ledger_leaves WHERE position = 5`, Altered, 5},
		"hashes changed":         {`UPDATE ledger_leaves SET hashes = zeroblob(160) WHERE position = 5`, Altered, 5},
		"checkpoint removed":     {`DELETE FROM ledger_logs`, BadCheckpoint, -1},
		"checkpoint changed":     {`UPDATE ledger_logs SET checkpoint = replace(checkpoint, char(10) || '15', char(10) || '10')`, BadCheckpoint, -1},
		"frontier changed":       {`UPDATE ledger_logs SET frontier = zeroblob(128)`, BadCheckpoint, -1},
		"key garbled":            {`UPDATE ledger_logs SET public_key = 'x'`, WrongKey, -1},
		"table dropped":          {`DROP TABLE ledger_records`, Altered, -1},
		"table swapped for view": {`ALTER TABLE ledger_spans RENAME TO x; CREATE VIEW ledger_spans AS SELECT * FROM x`, Altered, -1},
		"trigger added":          {`CREATE TRIGGER t BEFORE INSERT ON LEDGER_SPANS BEGIN SELECT RAISE(IGNORE); END`, Altered, -1},
		"hidden from an index":   {hideFromIndex, Altered, -1},
	}
	for _, column := range strings.Split(strings.TrimSuffix(runColumns, ", started"), ", ") {
		cases[column+" changed"] = tampering{`UPDATE ledger_spans SET ` + column + ` = 'x' WHERE position = 5`, Altered, 5}
	}
	original := fresh(t).add("a", "b", "c")
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			f := fixture{t: t, dir: original.backup()}
			f.sql(c.script)
			_, err := NewReader(openStore(t, f.dir)).Verify(t.Context(), VerifyOptions{})
			assert.Equal(t, c.index, requireTamper(t, err, c.kind))
		})
	}
}

// rehash makes every unsigned hash agree with the rows, as a careful forger would.
func (f *fixture) rehash(runIDs ...string) {
	var built head
	for _, id := range runIDs {
		runs, err := f.Runs(f.t.Context(), id)
		require.NoError(f.t, err)
		records, err := f.Records(f.t.Context(), id)
		require.NoError(f.t, err)
		var leaves []byte
		first := built.tree.size
		for _, record := range records {
			leaf := tlog.RecordHash(record)
			built.tree.push(leaf)
			leaves = append(leaves, leaf[:]...)
		}
		built.chain = link(built.chain, first, int64(len(records)), spanContent(runs[0], leaves))
		f.sql(`UPDATE ledger_leaves SET hashes = ? WHERE position = ?`, leaves, first)
		f.sql(`UPDATE ledger_spans SET chain = ? WHERE position = ?`, built.chain[:], first)
	}
}

func TestVerifyIsNotFooledByRecomputedHashes(t *testing.T) {
	for script, kind := range map[string]Kind{
		`UPDATE ledger_records SET body = '{}' WHERE position = 2`:       BadCheckpoint,
		`UPDATE ledger_spans SET principal = 'other' WHERE position = 0`: Altered,
	} {
		f := fresh(t).add("a", "b")
		f.rehash("run_a", "run_b")
		f.verified()
		f.sql(script)
		f.rehash("run_a", "run_b")
		_, err := f.Verify(t.Context(), VerifyOptions{})
		requireTamper(t, err, kind)
	}
}

func TestVerifyAgainstACheckpointKeptElsewhere(t *testing.T) {
	f := fresh(t)
	empty := f.saved()
	old := f.add("a").backup()
	kept := VerifyOptions{Checkpoint: f.add("b").saved(), Key: f.PublicKey()}
	verify := func(dir string, opts VerifyOptions) (Report, error) {
		return NewReader(openStore(t, dir)).Verify(t.Context(), opts)
	}

	report, err := verify(f.add("c").dir, kept)
	require.NoError(t, err)
	assert.Equal(t, Report{15, 3, report.Root, f.PublicKey(), f.KeyID(), true, true, 10}, report)
	_, err = verify(f.dir, VerifyOptions{Checkpoint: empty})
	require.NoError(t, err)

	_, err = verify(old, kept)
	assert.EqualValues(t, 5, requireTamper(t, err, Truncated))
	_, err = verify(t.TempDir(), kept)
	requireTamper(t, err, Truncated)

	fork := openAt(t, old)
	_, err = verify(fork.add("x").dir, kept)
	requireTamper(t, err, Forked)
	_, err = verify(fork.add("y").dir, kept)
	requireTamper(t, err, Forked)

	rebuilt := fresh(t).add("a", "b", "c")
	for _, opts := range []VerifyOptions{kept, {Key: kept.Key}, {Checkpoint: kept.Checkpoint}} {
		_, err = verify(rebuilt.dir, opts)
		requireTamper(t, err, WrongKey)
	}
	f.restore(rebuilt.dir)
	_, err = verify(f.dir, VerifyOptions{})
	requireTamper(t, err, WrongKey)
}

func TestForkThatOnlyReattributesIsFound(t *testing.T) {
	f := fresh(t)
	fork, run := openAt(t, f.backup()), testRun("a")
	require.NoError(t, f.Append(t.Context(), run, testRecords(run, 2)))
	run.Principal = "other"
	require.NoError(t, fork.Append(t.Context(), run, testRecords(run, 2)))
	_, err := fork.Verify(t.Context(), VerifyOptions{Checkpoint: f.saved()})
	requireTamper(t, err, Forked)
}

func TestCheckpointAndKeyAreReadAsPeopleSaveThem(t *testing.T) {
	f := fresh(t).add("a")
	crlf := func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }
	for name, save := range map[string]func(string) string{
		"CRLF":             crlf,
		"BOM":              func(s string) string { return "\ufeff" + s },
		"no final newline": strings.TrimSpace,
		"blank lines":      func(s string) string { return "\n" + strings.ReplaceAll(s, "\n", " \n\n") },
		"indented":         func(s string) string { return "  " + strings.ReplaceAll(s, "\n", "\n  ") },
		"garbled dash":     func(s string) string { return strings.ReplaceAll(s, "—", "ΓÇö") },
		"UTF-16": func(s string) string {
			out, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf(s))
			require.NoError(t, err)
			return out
		},
	} {
		report, err := f.Verify(t.Context(), VerifyOptions{Checkpoint: []byte(save(string(f.saved()))), Key: save(f.PublicKey() + "\n")})
		require.NoError(t, err, name)
		assert.True(t, report.Anchored && report.KeyPinned, name)
	}
}

func TestBadOptionsAreNotTampering(t *testing.T) {
	f := fresh(t).add("a")
	private, err := os.ReadFile(f.keyPath())
	require.NoError(t, err)
	for name, opts := range map[string]VerifyOptions{
		"empty checkpoint":     {Checkpoint: []byte{}},
		"not a checkpoint":     {Checkpoint: []byte("hello\n")},
		"binary checkpoint":    {Checkpoint: []byte("\x89PNG")},
		"huge checkpoint":      {Checkpoint: make([]byte, 1<<20)},
		"edited checkpoint":    {Checkpoint: []byte(strings.Replace(string(f.saved()), "\n5\n", "\n4\n", 1))},
		"checkpoint of no key": {Checkpoint: fresh(t).saved(), Key: f.PublicKey()},
		"blank key":            {Key: "\n"},
		"cut key":              {Key: f.PublicKey()[:50]},
		"private key":          {Key: string(private)},
	} {
		_, err := f.Verify(t.Context(), opts)
		var bad *OptionError
		require.ErrorAs(t, err, &bad, name)
		assert.NotContains(t, err.Error(), strings.TrimSpace(string(private)))
	}
}

func TestEachSeesOneSnapshotWhileOthersWrite(t *testing.T) {
	f := fresh(t).add("a", "b")
	var seen int64
	report, err := f.Verify(t.Context(), VerifyOptions{Each: func(index int64, record []byte, key ed25519.PublicKey) error {
		assert.Equal(t, seen, index)
		assert.Equal(t, f.key.key, key)
		assert.Equal(t, testRecords(testRun([]string{"a", "b"}[index/5]), 5)[index%5], record)
		seen++
		f.add(fmt.Sprint(index))
		return nil
	}})
	require.NoError(t, err)
	assert.Equal(t, [2]int64{10, 10}, [2]int64{seen, report.Records})

	refused := errors.New("bad signature")
	_, err = f.Verify(t.Context(), VerifyOptions{Each: func(int64, []byte, ed25519.PublicKey) error { return refused }})
	assert.ErrorIs(t, err, refused)

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err = f.Verify(ctx, VerifyOptions{Each: func(int64, []byte, ed25519.PublicKey) error { cancel(); return nil }})
	assert.ErrorIs(t, err, context.Canceled)
}

func TestUnusedLedgerVerifiesAsEmpty(t *testing.T) {
	r := NewReader(openStore(t, t.TempDir()))
	report, err := r.Verify(t.Context(), VerifyOptions{})
	require.NoError(t, err)
	assert.Zero(t, report.Records)
	_, err = r.Checkpoint(t.Context())
	assert.ErrorIs(t, err, ErrUnused)
}

func TestDamagedPagesAreFound(t *testing.T) {
	f, run := fresh(t), testRun("a")
	require.NoError(t, f.Append(t.Context(), run, testRecords(run, 5000)))
	var page, size int
	db := f.db()
	require.NoError(t, db.QueryRow(`SELECT rootpage, page_size FROM sqlite_schema, pragma_page_size WHERE name = 'ledger_records'`).Scan(&page, &size))
	require.NoError(t, errors.Join(db.Close(), f.store.Close()))
	path := filepath.Join(f.dir, store.FileName)
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	clear(data[(page-1)*size : page*size])
	require.NoError(t, os.WriteFile(path, data, 0o600))
	_, err = NewReader(openStore(t, f.dir)).Verify(t.Context(), VerifyOptions{})
	requireTamper(t, err, Altered)
}

func FuzzSavedCheckpointAndKey(f *testing.F) {
	l := fresh(f).add("a")
	genuine, err := l.key.openCheckpoint(string(l.saved()))
	require.NoError(f, err)
	f.Add(l.saved())
	f.Add([]byte(l.PublicKey()))
	f.Fuzz(func(t *testing.T, saved []byte) {
		if key, _, err := ParseKey(string(saved)); err == nil {
			require.Len(t, key, ed25519.PublicKeySize)
		}
		if tidy, err := tidyCheckpoint(saved); err == nil {
			if c, err := l.key.openCheckpoint(tidy); err == nil {
				require.Equal(t, genuine, c)
			}
		}
	})
}
