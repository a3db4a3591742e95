package store

import (
	"bytes"
	"database/sql"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

func openAt(t testing.TB, dir string) *Store {
	t.Helper()
	s, err := Open(t.Context(), dir)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

// outside connects as another program would.
func outside(t testing.TB, dir, script string) *sql.DB {
	t.Helper()
	db, err := sql.Open("sqlite", dataSource(filepath.Join(dir, FileName), "_pragma=busy_timeout(5000)"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	db.SetMaxOpenConns(1)
	_, err = db.Exec(script)
	require.NoError(t, err)
	return db
}

func count(t testing.TB, s *Store, query string) (n int) {
	t.Helper()
	require.NoError(t, s.readers.QueryRow(query).Scan(&n))
	return n
}

func TestFolderIsPrivateWhateverItsName(t *testing.T) {
	name := "a b#c%41&é"
	if runtime.GOOS != "windows" {
		name += "?mode=ro"
	}
	dir := filepath.Join(t.TempDir(), name, ".lamina")
	s := openAt(t, dir)
	require.NoError(t, s.CachePut(t.Context(), "p", "g", "k", []byte("v"), time.Hour))
	ignore, err := os.ReadFile(filepath.Join(dir, ".gitignore"))
	require.NoError(t, err)
	assert.Equal(t, "*\n", string(ignore))
	for file, mode := range map[string]int{".": 0o700, ".gitignore": 0o600, FileName: 0o600, FileName + "-wal": 0o600, FileName + "-shm": 0o600} {
		if info, err := os.Stat(filepath.Join(dir, file)); assert.NoError(t, err) && runtime.GOOS != "windows" {
			assert.EqualValues(t, mode, info.Mode().Perm(), file)
		}
	}
	var journal string
	var synchronous int
	require.NoError(t, s.Write(t.Context(), func(tx *Tx) error {
		return tx.Scan(`SELECT * FROM pragma_journal_mode, pragma_synchronous`, nil, &journal, &synchronous)
	}))
	assert.Equal(t, []any{"wal", 2}, []any{journal, synchronous})

	require.NoError(t, s.Close())
	assert.ErrorIs(t, s.CachePut(t.Context(), "p", "g", "k", nil, time.Hour), ErrClosed)
	assert.Equal(t, 1, count(t, openAt(t, dir), `SELECT count(*) FROM answers`))
}

func TestManyOpenANewFolderAtOnce(t *testing.T) {
	for range 10 {
		dir := filepath.Join(t.TempDir(), ".lamina")
		var g errgroup.Group
		for i := range 8 {
			g.Go(func() error {
				s, err := Open(t.Context(), dir)
				if err != nil {
					return err
				}
				assert.NoError(t, s.CachePut(t.Context(), "p", "g", string(rune('a'+i)), nil, time.Hour))
				return s.Close()
			})
		}
		require.NoError(t, g.Wait())
		assert.Equal(t, 8, count(t, openAt(t, dir), `SELECT count(*) FROM answers`))
	}
}

func TestUnusableFileIsRefusedAndLeftAlone(t *testing.T) {
	edit := func(change func([]byte) []byte) func(string) {
		return func(dir string) {
			require.NoError(t, openAt(t, dir).Close())
			data, err := os.ReadFile(filepath.Join(dir, FileName))
			require.NoError(t, err)
			require.NoError(t, os.WriteFile(filepath.Join(dir, FileName), change(data), 0o600))
		}
	}
	script := func(ours bool, script string) func(string) {
		return func(dir string) {
			if ours {
				require.NoError(t, openAt(t, dir).Close())
			}
			require.NoError(t, outside(t, dir, script).Close())
		}
	}
	for name, c := range map[string]struct {
		make func(dir string)
		want string
	}{
		"text":          {edit(func([]byte) []byte { return bytes.Repeat([]byte("hello\n"), 500) }), "not a Lamina store"},
		"one byte":      {edit(func([]byte) []byte { return []byte("x") }), "not a Lamina store"},
		"cut short":     {edit(func(b []byte) []byte { return b[:len(b)/2] }), "damaged"},
		"schema zeroed": {edit(func(b []byte) []byte { clear(b[100:200]); return b }), "damaged"},
		"foreign":       {script(false, `CREATE TABLE songs (title)`), "another program's"},
		"foreign WAL":   {script(false, `PRAGMA journal_mode = WAL; CREATE TABLE songs (title)`), "another program's"},
		"foreign id":    {script(false, `PRAGMA application_id = 7`), "another program's"},
		"no version":    {script(true, `DELETE FROM store_versions`), "no version"},
		"newer":         {script(true, `INSERT INTO store_versions VALUES (99, 0)`), "version 99"},
	} {
		dir := t.TempDir()
		c.make(dir)
		path := filepath.Join(dir, FileName)
		before, err := os.ReadFile(path)
		require.NoError(t, err)
		_, err = Open(t.Context(), dir)
		assert.ErrorContains(t, err, c.want, name)
		assert.ErrorContains(t, err, path, name)
		after, err := os.ReadFile(path)
		require.NoError(t, err)
		assert.True(t, bytes.Equal(before, after), name)
	}
}

func TestOpenStoreStopsWritingOnceMigratedPastIt(t *testing.T) {
	s := openAt(t, t.TempDir())
	outside(t, s.Dir(), `INSERT INTO store_versions VALUES (99, 0)`)
	var newer *VersionError
	require.ErrorAs(t, s.CachePut(t.Context(), "p", "g", "k", nil, time.Hour), &newer)
	assert.Equal(t, 99, newer.Found)
}
