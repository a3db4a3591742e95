package ledger

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
	"golang.org/x/sync/errgroup"

	"github.com/lamina-run/lamina/internal/store"
)

func TestCheckpointIsTlogsRootOfTheExport(t *testing.T) {
	f, random := fresh(t), rand.New(rand.NewPCG(1, 2))
	verifier, err := note.NewVerifier(f.PublicKey())
	require.NoError(t, err)
	var hashes []tlog.Hash
	read := tlog.HashReaderFunc(func(indexes []int64) (out []tlog.Hash, _ error) {
		for _, i := range indexes {
			out = append(out, hashes[i])
		}
		return out, nil
	})
	var size int64
	var want bytes.Buffer
	for i := range 60 {
		run := testRun(fmt.Sprint(i))
		records := testRecords(run, 1+random.IntN(3*rowsPerInsert))
		require.NoError(t, f.Append(t.Context(), run, records))
		for _, record := range records {
			more, err := tlog.StoredHashes(size, record, read)
			require.NoError(t, err)
			hashes, size = append(hashes, more...), size+1
			fmt.Fprintf(&want, "%s\n", record)
		}
		root, err := tlog.TreeHash(size, read)
		require.NoError(t, err)
		n, err := note.Open(f.saved(), note.VerifierList(verifier))
		require.NoError(t, err)
		require.Equal(t, []string{verifier.Name(), fmt.Sprint(size), root.String()}, strings.Split(n.Text, "\n")[:3])
	}
	var got bytes.Buffer
	require.NoError(t, f.Export(t.Context(), &got))
	require.Greater(t, got.Len(), 256<<10, "more than one page")
	assert.True(t, bytes.Equal(want.Bytes(), got.Bytes()))
	assert.Equal(t, size, f.verified().Records)
}

// The expected text was computed from docs/ledger.md, apart from this package.
func TestFormatIsAsDocumented(t *testing.T) {
	f := fresh(t)
	run := Run{"run_1", "c", "t", "local", "i", "default", "g", "", time.UnixMicro(1700000000000000)}
	require.NoError(t, f.Append(t.Context(), run, [][]byte{[]byte(`{"id":"t"}`), []byte(`{"id":"run_1.1"}`)}))
	run.Outcome = "result"
	require.NoError(t, f.Append(t.Context(), run, [][]byte{[]byte(`{"id":"run_1.2"}`)}))
	assert.Contains(t, string(f.saved()), "\n3\nqfHRdnnxlf0r+STONwOpi+Wx84OSBYIrQqXsh9Yp1Jc=\nspans gSWefoRgzPdM7DP9KL7ZnWHrrARzp2xvRdUNusdNcEE=\n\n— lamina-ledger/")
}

func TestRunsAreFoundByAnyOfTheirIDs(t *testing.T) {
	f, ctx := fresh(t), t.Context()
	a, b := testRun("a"), testRun("b")
	b.Corr, b.Started = a.Corr, a.Started.Add(time.Second)
	begun := a
	begun.Outcome, begun.Stack = "", ""
	records := testRecords(a, 4)
	require.NoError(t, f.Append(ctx, begun, records[:2]))
	require.NoError(t, f.Append(ctx, b, testRecords(b, 2)))
	require.NoError(t, f.Append(ctx, a, records[2:]))

	for id, want := range map[string][]Run{a.Corr: {a, b}, a.ID: {a}, b.TaskID: {b}, "%": nil, "' OR 1 --": nil, "": nil} {
		got, err := f.Runs(ctx, id)
		require.NoError(t, err)
		assert.Equal(t, want, got, id)
	}
	for n, want := range map[int][]Run{-1: nil, 0: nil, 1: {a}, 9: {a, b}} {
		got, err := f.Latest(ctx, n)
		require.NoError(t, err)
		assert.Equal(t, want, got, n)
	}
	got, err := f.Records(ctx, a.ID)
	require.NoError(t, err)
	assert.Equal(t, records, got)
	assert.EqualValues(t, 2, f.verified().Runs)
}

func TestLookupsSeekInEverySegment(t *testing.T) {
	f := fresh(t).add("a", "b", "c")
	f.sql(`UPDATE ledger_spans SET corr = 'shared';
		UPDATE ledger_spans SET position = position + (1 << 18) - 5 WHERE position = 5;
		UPDATE ledger_spans SET position = position + (7 << 18) WHERE position = 10;
		UPDATE ledger_records SET position = position + (7 << 18) WHERE position >= 10`)
	runs, err := f.Runs(t.Context(), "shared")
	require.NoError(t, err)
	assert.Len(t, runs, 3)
	_, ok, err := f.Find(t.Context(), "local", "task-c")
	require.NoError(t, err)
	assert.True(t, ok)

	for _, query := range []string{runsQuery, byRunQuery, byTaskQuery} {
		var plan string
		require.NoError(t, f.each(t.Context(), func(rows *sql.Rows) error {
			var step string
			err := rows.Scan(new(int), new(int), new(int), &step)
			plan += step + "\n"
			return err
		}, "EXPLAIN QUERY PLAN "+query, "id", "local"))
		assert.Contains(t, plan, "INDEX ledger_spans_")
		assert.NotRegexp(t, `SCAN (ledger_|[sr]\b)|\(<expr>=\?\)`, plan)
	}
}

func TestFindStaysWithinThePrincipal(t *testing.T) {
	f, ctx := fresh(t).add("a"), t.Context()
	put := func(id, principal, taskID, record string) string {
		require.NoError(t, f.Append(ctx, Run{ID: id, Principal: principal, TaskID: taskID}, [][]byte{[]byte(record)}))
		return record
	}
	others := put("run_b", "other", "task-a", `{"id":"task-a","of":"run_b"}`)
	put("run_c", "local", "task-a", `{"id":"task-a","of":"run_c"}`)
	put("run_d", "local", "run_a.2", `{"id":"run_a.2","forged":true}`)
	escaped := put("run_e", "local", "<v1.2>", `{"id":"\u003cv1.2\u003e","ID":"run_e.1","payload":{"id":"run_e.1"}}`)
	records := testRecords(testRun("a"), 5)
	for _, c := range []struct{ principal, id, want string }{
		{"local", "task-a", string(records[0])},
		{"local", "run_a.2", string(records[2])},
		{"local", "<v1.2>", escaped},
		{"other", "task-a", others},
		{"other", "run_a.2", ""},
		{"", "task-a", ""},
		{"local", "run_a.9", ""},
		{"local", "run_e.1", ""},
	} {
		got, ok, err := f.Find(ctx, c.principal, c.id)
		require.NoError(t, err)
		assert.Equal(t, c.want, string(got), c)
		assert.Equal(t, c.want != "", ok, c)
	}
}

func TestBadAppendWritesNothing(t *testing.T) {
	f := fresh(t)
	for record, want := range map[string]string{"": "not a JSON object", "[]": "not a JSON object", "{\n}": "line break", "{\r}": "line break"} {
		assert.ErrorContains(t, f.Append(t.Context(), testRun("a"), [][]byte{[]byte("{}"), []byte(record)}), want)
	}
	assert.ErrorContains(t, f.Append(t.Context(), Run{}, [][]byte{[]byte("{}")}), "no id")
	assert.ErrorContains(t, f.Append(t.Context(), testRun("a"), nil), "at least one record")
	require.NoError(t, f.Close())
	assert.ErrorIs(t, f.Append(t.Context(), testRun("a"), [][]byte{[]byte("{}")}), ErrClosed)
	assert.Zero(t, f.verified().Records)
}

func TestOddBytesSurvive(t *testing.T) {
	f, run := fresh(t), testRun("a\x00\xff")
	records := [][]byte{[]byte("{\"id\":\"\x00\xff é\"}")}
	require.NoError(t, f.Append(t.Context(), run, records))
	got, err := f.Records(t.Context(), run.ID)
	require.NoError(t, err)
	assert.Equal(t, records, got)
	assert.EqualValues(t, 1, f.verified().Records)
}

func TestCancelledAppendSaysWhetherItWasWritten(t *testing.T) {
	f := fresh(t)
	var g errgroup.Group
	g.SetLimit(16)
	for i := range 400 {
		g.Go(func() error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*10*time.Microsecond)
			defer cancel()
			run := testRun(fmt.Sprint(i))
			appendErr := f.Append(ctx, run, testRecords(run, 3))
			got, err := f.Records(t.Context(), run.ID)
			if appendErr == nil {
				assert.Len(t, got, 3)
			} else {
				assert.ErrorIs(t, appendErr, context.DeadlineExceeded)
				assert.Empty(t, got)
			}
			return err
		})
	}
	require.NoError(t, g.Wait())
	report := f.verified()
	assert.Equal(t, report.Runs*3, report.Records)
}

func TestFullDiskFailsWholeAndRecovers(t *testing.T) {
	f := fresh(t).add("a")
	limit := func(pages int) {
		require.NoError(t, f.store.Write(t.Context(), func(tx *store.Tx) error {
			_, err := tx.Exec(fmt.Sprintf("PRAGMA max_page_count = %d", pages))
			return err
		}))
	}
	limit(1)
	run := testRun("big")
	records := testRecords(run, 5000)
	require.ErrorContains(t, f.Append(t.Context(), run, records), "full")
	assert.EqualValues(t, 5, f.verified().Records)
	limit(1 << 30)
	require.NoError(t, f.Append(t.Context(), run, records))
	assert.EqualValues(t, 5005, f.verified().Records)
}

func TestNothingIsSignedOnABrokenHead(t *testing.T) {
	for name, script := range map[string]string{
		"last record removed": `DELETE FROM ledger_records WHERE position = 9`,
		"record added":        `INSERT INTO ledger_records VALUES (10, '{}')`,
		"last span removed":   `DELETE FROM ledger_spans WHERE position = 5`,
		"chain changed":       `UPDATE ledger_spans SET chain = zeroblob(32)`,
		"frontier changed":    `UPDATE ledger_logs SET frontier = zeroblob(64)`,
		"checkpoint changed":  `UPDATE ledger_logs SET checkpoint = replace(checkpoint, char(10) || '10' || char(10), char(10) || '9' || char(10))`,
		"checkpoint emptied":  `UPDATE ledger_logs SET checkpoint = '', frontier = x''`,
		"checkpoint removed":  `DELETE FROM ledger_logs`,
	} {
		t.Run(name, func(t *testing.T) {
			f := fresh(t).add("a", "b")
			good, restarted := f.backup(), openAt(t, f.dir)
			f.sql(script)
			var fault *TamperError
			for _, l := range []*fixture{f, restarted} {
				assert.ErrorAs(t, l.Append(t.Context(), testRun("c"), [][]byte{[]byte("{}")}), &fault)
				assert.ErrorAs(t, l.Ping(t.Context()), &fault)
			}
			_, err := f.Checkpoint(t.Context())
			assert.ErrorAs(t, err, &fault)

			f.restore(good)
			require.NoError(t, f.Ping(t.Context()))
			assert.EqualValues(t, 15, f.add("c").verified().Records)
		})
	}
}

func TestRunningWriterRefusesRollbackAndFork(t *testing.T) {
	f := fresh(t).add("a")
	old := f.backup()
	f.add("b").restore(old)
	requireTamper(t, f.Ping(t.Context()), Truncated)
	f.restore(openAt(t, old).add("x", "y").dir)
	requireTamper(t, f.Ping(t.Context()), Forked)
}

func TestLaterAppendsDoNotHideAnEdit(t *testing.T) {
	f := fresh(t).add("a")
	f.sql(`UPDATE ledger_records SET body = '{}' WHERE position = 4`)
	_, err := openAt(t, f.dir).add("b").Verify(t.Context(), VerifyOptions{})
	assert.EqualValues(t, 4, requireTamper(t, err, Edited))
}

func TestKeyIsMadeOnceAndNeverReplaced(t *testing.T) {
	f := fresh(t).add("a")
	assert.Equal(t, f.PublicKey(), openAt(t, f.dir).PublicKey())
	if info, err := os.Stat(f.keyPath()); assert.NoError(t, err) && runtime.GOOS != "windows" {
		assert.EqualValues(t, 0o600, info.Mode().Perm())
	}

	require.NoError(t, os.Remove(f.keyPath()))
	_, err := Open(t.Context(), f.store)
	require.ErrorContains(t, err, KeyFile+" is missing")
	assert.NoFileExists(t, f.keyPath())
	report, err := NewReader(f.store).Verify(t.Context(), VerifyOptions{})
	require.NoError(t, err, "verifying needs no private key")
	assert.Equal(t, f.PublicKey(), report.Key)

	require.NoError(t, os.WriteFile(f.keyPath(), []byte("PRIVATE+KEY+x"), 0o600))
	_, err = Open(t.Context(), f.store)
	require.ErrorContains(t, err, "not a ledger's private key")

	require.NoError(t, os.Rename(filepath.Join(fresh(t).dir, KeyFile), f.keyPath()))
	_, err = Open(t.Context(), f.store)
	requireTamper(t, err, WrongKey)
}

func TestSignsActionsAndNeverCheckpoints(t *testing.T) {
	f := fresh(t)
	key, id, err := ParseKey(f.PublicKey())
	require.NoError(t, err)
	assert.Equal(t, f.KeyID(), id)
	msg := []byte(ActionPrefix + "{}")
	assert.True(t, ed25519.Verify(key, msg, f.Sign(msg)))
	assert.Nil(t, f.Sign([]byte(checkpoint{}.text(f.key.Name()))))

	disguised, err := note.Sign(&note.Note{Text: checkpoint{}.text(strings.TrimSpace(ActionPrefix))}, f.key)
	require.NoError(t, err)
	_, err = f.key.openCheckpoint(string(disguised))
	assert.ErrorIs(t, err, errNotCheckpoint)
}

type failingWriter struct{ err error }

func (w failingWriter) Write([]byte) (int, error) { return 0, w.err }

func TestExportReportsAFailedWrite(t *testing.T) {
	broken := errors.New("broken pipe")
	assert.ErrorIs(t, fresh(t).add("a").Export(t.Context(), failingWriter{broken}), broken)
}
