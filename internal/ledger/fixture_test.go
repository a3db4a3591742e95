package ledger

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/store"
)

type fixture struct {
	*Ledger
	t   testing.TB
	dir string
}

func openAt(t testing.TB, dir string) *fixture {
	t.Helper()
	l, err := Open(t.Context(), openStore(t, dir))
	require.NoError(t, err)
	return &fixture{Ledger: l, t: t, dir: dir}
}

func openStore(t testing.TB, dir string) *store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), dir)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func fresh(t testing.TB) *fixture { return openAt(t, t.TempDir()) }

func testRun(name string) Run {
	return Run{
		ID: "run_" + name, Corr: "corr-" + name, TaskID: "task-" + name, Principal: "local", Intent: "ops.check",
		Stack: "default", Generation: "g1", Outcome: "result", Started: time.Now().UTC().Truncate(time.Microsecond),
	}
}

// testRecords returns a task and then n-1 records with the host's ids.
func testRecords(run Run, n int) [][]byte {
	records := [][]byte{fmt.Appendf(nil, `{"id":%q,"corr":%q,"of":%q}`, run.TaskID, run.Corr, run.ID)}
	for i := 1; i < n; i++ {
		records = append(records, fmt.Appendf(nil, `{"id":"%s.%d","corr":%q,"payload":{"ok":true}}`, run.ID, i, run.Corr))
	}
	return records
}

// add appends a run of five records for each name.
func (f *fixture) add(names ...string) *fixture {
	f.t.Helper()
	for _, name := range names {
		run := testRun(name)
		require.NoError(f.t, f.Append(f.t.Context(), run, testRecords(run, 5)))
	}
	return f
}

// db is a connection of the kind that anyone with access to the file could make.
func (f *fixture) db() *sql.DB {
	db, err := sql.Open("sqlite", filepath.Join(f.dir, store.FileName)+"?_pragma=busy_timeout(5000)&_pragma=synchronous(OFF)")
	require.NoError(f.t, err)
	f.t.Cleanup(func() { _ = db.Close() })
	return db
}

func (f *fixture) sql(query string, args ...any) {
	f.t.Helper()
	db := f.db()
	_, err := db.Exec(query, args...)
	require.NoError(f.t, err)
	require.NoError(f.t, db.Close())
}

// backup copies the state folder as it now stands.
func (f *fixture) backup() string {
	dir := f.t.TempDir()
	f.sql(`VACUUM INTO ?`, filepath.Join(dir, store.FileName))
	key, err := os.ReadFile(f.keyPath())
	require.NoError(f.t, err)
	require.NoError(f.t, os.WriteFile(filepath.Join(dir, KeyFile), key, 0o600))
	return dir
}

// restore puts another folder's ledger in place of this one, under the open store.
func (f *fixture) restore(dir string) {
	script := `ATTACH ? AS other;`
	for _, table := range []string{"ledger_logs", "ledger_records", "ledger_leaves", "ledger_spans"} {
		script += fmt.Sprintf(`DELETE FROM main.%[1]s; INSERT INTO main.%[1]s SELECT * FROM other.%[1]s;`, table)
	}
	f.sql(script, filepath.Join(dir, store.FileName))
}

func (f *fixture) saved() []byte {
	f.t.Helper()
	signed, err := f.Checkpoint(f.t.Context())
	require.NoError(f.t, err)
	return signed
}

func (f *fixture) verified() Report {
	f.t.Helper()
	report, err := f.Verify(context.Background(), VerifyOptions{})
	require.NoError(f.t, err)
	return report
}

// requireTamper returns the index of the record that err names.
func requireTamper(t testing.TB, err error, kind Kind) int64 {
	t.Helper()
	var fault *TamperError
	require.ErrorAs(t, err, &fault)
	require.Equal(t, kind, fault.Kind, fault.Error())
	return fault.Index
}
