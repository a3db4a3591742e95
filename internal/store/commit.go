package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"
	"time"
)

// maxGroup bounds how long one transaction keeps other processes out.
const maxGroup = 256

// Write runs apply in a transaction shared with the other writes waiting at
// that moment, and returns nil only once it is durable. A context's error means
// that nothing was written: once apply has started, Write waits for the outcome.
//
// apply runs on the store's one writing goroutine and must not call Write. It
// is run again, alone, when its group fails, so one write cannot fail another.
func (s *Store) Write(ctx context.Context, apply func(*Tx) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	w, j := s.writer, &job{apply: apply, done: make(chan error, 1)}
	if !w.enqueue(j) {
		return ErrClosed
	}
	select {
	case err := <-j.done:
		return err
	case <-ctx.Done():
		if w.withdraw(j) {
			return ctx.Err()
		}
		return <-j.done
	}
}

type job struct {
	apply func(*Tx) error
	done  chan error
}

// writer owns the connection that writes. Only its goroutine touches conn and statements.
type writer struct {
	db         *sql.DB
	conn       *sql.Conn
	statements map[string]*sql.Stmt
	lockWait   time.Duration
	stopped    chan struct{}

	mu     sync.Mutex
	wake   *sync.Cond
	queue  []*job
	closed bool
}

func openWriter(ctx context.Context, path string, lockWait time.Duration) (*writer, error) {
	db, err := sql.Open("sqlite", dataSource(path, writerOptions))
	if err != nil {
		return nil, err
	}
	w := &writer{db: db, statements: map[string]*sql.Stmt{}, lockWait: lockWait, stopped: make(chan struct{})}
	w.wake = sync.NewCond(&w.mu)
	if err := whileLocked(ctx, lockWait, func() error { return w.connect(ctx, path) }); err != nil {
		return nil, errors.Join(err, w.disconnect())
	}
	go w.run()
	return w, nil
}

func (w *writer) connect(ctx context.Context, path string) (err error) {
	if w.conn == nil {
		if w.conn, err = w.db.Conn(ctx); err != nil {
			return err
		}
	}
	// A late cancellation must not interrupt the connection that outlives ctx.
	ctx = context.WithoutCancel(ctx)
	if _, err := version(ctx, w.conn); err != nil {
		return err
	}
	// SQLite gives the WAL and its index the mode of the main file.
	if err := restrict(path, 0o600); err != nil {
		return err
	}
	var mode string
	if err := w.conn.QueryRowContext(ctx, "PRAGMA journal_mode = WAL").Scan(&mode); err != nil {
		return err
	}
	if mode != "wal" {
		return errors.New("this file system does not support SQLite's write-ahead log; use a local disk")
	}
	return migrate(ctx, w.conn)
}

func (w *writer) disconnect() error {
	var errs []error
	for _, stmt := range w.statements {
		errs = append(errs, stmt.Close())
	}
	if w.conn != nil {
		errs = append(errs, w.conn.Close())
	}
	return errors.Join(append(errs, w.db.Close())...)
}

func (w *writer) close() error {
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	w.wake.Signal()
	<-w.stopped
	return w.disconnect()
}

func (w *writer) enqueue(j *job) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return false
	}
	w.queue = append(w.queue, j)
	w.wake.Signal()
	return true
}

// withdraw reports whether j was still waiting, and so will never run.
func (w *writer) withdraw(j *job) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.Index(w.queue, j)
	if i >= 0 {
		w.queue = slices.Delete(w.queue, i, i+1)
	}
	return i >= 0
}

// await blocks until there is work, and returns false once there will be no more.
func (w *writer) await() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.queue) == 0 && !w.closed {
		w.wake.Wait()
	}
	return len(w.queue) > 0
}

func (w *writer) take(limit int) []*job {
	w.mu.Lock()
	defer w.mu.Unlock()
	n := min(limit, len(w.queue))
	group := slices.Clone(w.queue[:n])
	w.queue = slices.Delete(w.queue, 0, n)
	return group
}

// run has no timer: a group is whatever arrived during the last commit.
func (w *writer) waiting() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.queue)
}

// gather lets work that is ready to run go first, for as long as that adds to
// the group. When the cores are busy it saves commits, and when they are idle it takes no time.
func (w *writer) gather() {
	for before, now := 0, w.waiting(); now > before && now < maxGroup; before, now = now, w.waiting() {
		runtime.Gosched()
	}
}

func (w *writer) run() {
	defer close(w.stopped)
	for w.await() {
		w.gather()
		// Jobs stay in the queue until the lock is held, so that they can be withdrawn.
		tx, err := w.begin(func() bool { return w.waiting() > 0 })
		switch {
		case errors.Is(err, errAbandoned):
		case err != nil:
			finish(w.take(math.MaxInt), err)
		default:
			group := w.take(maxGroup)
			if err := tx.commit(group); err != nil && len(group) > 1 {
				w.commitEach(group)
			} else {
				finish(group, err)
			}
		}
	}
}

func (w *writer) commitEach(group []*job) {
	for i := range group {
		tx, err := w.begin(func() bool { return true })
		if err != nil {
			finish(group[i:], err)
			return
		}
		finish(group[i:i+1], tx.commit(group[i:i+1]))
	}
}

func finish(group []*job, err error) {
	for _, j := range group {
		j.done <- err
	}
}

var errAbandoned = errors.New("every waiting write was withdrawn")

func (w *writer) begin(wanted func() bool) (*Tx, error) {
	tx := &Tx{w: w}
	err := whileLocked(context.Background(), w.lockWait, func() error {
		if !wanted() {
			return errAbandoned
		}
		_, err := tx.Exec("BEGIN IMMEDIATE")
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("writing to the store: %w", err)
	}
	// A newer Lamina may have migrated the file since it was opened.
	var found int
	if err = tx.Scan(versionQuery, nil, &found); err == nil && found > len(migrations()) {
		err = &VersionError{Found: found, Supported: len(migrations())}
	}
	if err != nil {
		tx.rollback()
		return nil, err
	}
	return tx, nil
}
