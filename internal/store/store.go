// Package store keeps a workspace's durable state in one SQLite file that
// several processes may share. Every write goes through one group commit.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// FileName is the database's name within the state folder.
const FileName = "lamina.db"

const (
	defaultLockWait = 10 * time.Second
	maxReaders      = 16

	// page_size matters only to a new file. fullfsync is what reaches the
	// platter on macOS, and does nothing elsewhere.
	writerOptions = "_pragma=page_size(8192)&_pragma=synchronous(FULL)&_pragma=fullfsync(1)&_pragma=temp_store(MEMORY)" +
		"&_pragma=cache_size(-8192)&_pragma=wal_autocheckpoint(1024)&_pragma=journal_size_limit(33554432)"
	readerOptions = "mode=rw&_pragma=busy_timeout(10000)&_pragma=query_only(1)"
)

// ErrClosed is returned by a write to a closed store.
var ErrClosed = errors.New("the store is closed")

// Store is an open state folder. It is safe for concurrent use.
type Store struct {
	dir     string
	readers *sql.DB
	writer  *writer
	now     func() time.Time

	statements sync.Map // query text to *sql.Stmt on readers
	close      func() error
}

// Open opens the state folder dir, making it on first use. A file that is not
// a Lamina store, or was written by a newer version, is refused and left as it is.
func Open(ctx context.Context, dir string) (*Store, error) {
	return open(ctx, dir, defaultLockWait)
}

func open(ctx context.Context, dir string, lockWait time.Duration) (*Store, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, fmt.Errorf("state folder: %w", err)
	}
	path := filepath.Join(dir, FileName)
	if err := whileLocked(ctx, lockWait, func() error { return probe(ctx, path) }); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if err := MakeDir(dir); err != nil {
		return nil, fmt.Errorf("state folder: %w", err)
	}
	w, err := openWriter(ctx, path, lockWait)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	readers, err := sql.Open("sqlite", dataSource(path, readerOptions))
	if err != nil {
		return nil, errors.Join(err, w.close())
	}
	readers.SetMaxOpenConns(maxReaders)
	readers.SetMaxIdleConns(maxReaders)
	s := &Store{dir: dir, readers: readers, writer: w, now: time.Now}
	// The writer closes last, so that it is the one to fold the WAL into the file.
	s.close = sync.OnceValue(func() error { return errors.Join(readers.Close(), w.close()) })
	return s, nil
}

// Close finishes the writes already accepted and releases the file.
func (s *Store) Close() error { return s.close() }

// Dir returns the state folder's absolute path.
func (s *Store) Dir() string { return s.dir }

// Query runs a short read. Each distinct query is prepared once and kept.
func (s *Store) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	stmt, ok := s.statements.Load(query)
	if !ok {
		prepared, err := s.readers.PrepareContext(ctx, query)
		if err != nil {
			return nil, err
		}
		if stmt, ok = s.statements.LoadOrStore(query, prepared); ok {
			_ = prepared.Close() // Another goroutine's copy is the one kept.
		}
	}
	return stmt.(*sql.Stmt).QueryContext(ctx, args...)
}

// Snapshot calls read with a view of the store that no writer changes or waits for.
func (s *Store) Snapshot(ctx context.Context, read func(*sql.Tx) error) error {
	tx, err := s.readers.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err = read(tx); err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

// MakeDir makes the state folder, private and ignored by git, if it is not there.
func MakeDir(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := restrict(dir, 0o700); err != nil {
		return err
	}
	ignore := filepath.Join(dir, ".gitignore")
	if info, err := os.Stat(ignore); err == nil && info.Size() > 0 {
		return nil
	}
	return os.WriteFile(ignore, []byte("*\n"), 0o600)
}

// restrict works by path: closing any descriptor of the database would drop
// the POSIX locks that this process holds on it.
func restrict(path string, mode fs.FileMode) error {
	info, err := os.Stat(path)
	if err != nil || info.Mode().Perm()&^mode == 0 {
		return err
	}
	return os.Chmod(path, mode)
}

func dataSource(path, options string) string {
	path = filepath.ToSlash(path)
	if !strings.HasPrefix(path, "/") {
		path = "/" + path // a Windows drive letter
	}
	return (&url.URL{Scheme: "file", Path: path, RawQuery: options}).String()
}

// resultCode returns SQLite's extended result code for err, or 0.
func resultCode(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code()
	}
	return 0
}

// IsCorrupt reports whether err is SQLite finding the file malformed.
func IsCorrupt(err error) bool {
	code := resultCode(err) & 0xff
	return code == sqlite3.SQLITE_CORRUPT || code == sqlite3.SQLITE_NOTADB
}

// whileLocked repeats try while another process holds the file. SQLite's own
// handler backs off to 100 ms, which starves a process beside a busy one, and
// is not consulted at all for a change of journal mode.
func whileLocked(ctx context.Context, limit time.Duration, try func() error) error {
	start := time.Now()
	for {
		err := try()
		if resultCode(err)&0xff != sqlite3.SQLITE_BUSY {
			return err
		}
		if time.Since(start) >= limit {
			return fmt.Errorf("locked by another process for %v: %w", limit, err)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(200*time.Microsecond + rand.N(2*time.Millisecond)):
		}
	}
}
