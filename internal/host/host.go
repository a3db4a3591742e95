// Package host keeps a workspace open: its store, its ledger, its sandbox and
// the current generation. The command line and the runtime package are both
// thin layers over it.
package host

import (
	"context"
	"errors"
	"path/filepath"
	"sync"

	"github.com/lamina-run/lamina/internal/engine"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/store"
	"github.com/lamina-run/lamina/internal/workspace"
)

// ErrClosed is returned by a Host that has been closed.
var ErrClosed = errors.New("the runtime is closed")

// Options configures Open.
type Options struct {
	// Workspace.Sandbox is the host's to set.
	Workspace workspace.Options
	// CacheDir holds compiled code. It is CacheDir(dir) if empty.
	CacheDir string
	// NoStore loads the workspace only to look at it. Such a Host cannot run tasks.
	NoStore bool
}

// Host is an open workspace. It is safe for concurrent use.
type Host struct {
	Engine engine.Engine

	dir    string
	opts   workspace.Options
	ledger *ledger.Ledger

	// reloading keeps reloads in order, and is taken before mu.
	reloading sync.Mutex
	mu        sync.Mutex
	// current is nil once the host is closed.
	current *lease
	// open counts the generations that have not been freed.
	open     sync.WaitGroup
	closeErr error
}

// lease counts a generation's users. The host itself is one while it is current.
type lease struct {
	generation *workspace.Generation
	users      int
}

// StateDir returns where a workspace keeps its state.
func StateDir(dir string) string { return filepath.Join(dir, workspace.StateDir) }

// Open loads the workspace in dir.
func Open(ctx context.Context, dir string, opts Options) (_ *Host, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if err := workspace.Check(dir); err != nil {
		return nil, err
	}
	h := &Host{dir: dir, opts: opts.Workspace}
	defer func() {
		if err != nil {
			err = errors.Join(err, h.Close())
		}
	}()
	if h.opts.Sandbox, err = NewSandbox(dir, opts.CacheDir); err != nil {
		return nil, err
	}
	gen, err := workspace.Load(ctx, dir, h.opts)
	if err != nil {
		return nil, err
	}
	h.open.Add(1)
	h.current = &lease{generation: gen, users: 1}
	if opts.NoStore {
		return h, nil
	}
	if h.Engine.Store, err = store.Open(ctx, StateDir(dir)); err != nil {
		return nil, err
	}
	if h.ledger, err = ledger.Open(ctx, h.Engine.Store); err != nil {
		return nil, err
	}
	h.Engine.Ledger = h.ledger
	return h, nil
}

// Acquire returns the current generation, which stays whole until release is called.
func (h *Host) Acquire() (gen *workspace.Generation, release func(), err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	l := h.current
	if l == nil {
		return nil, nil, ErrClosed
	}
	l.users++
	return l.generation, func() { h.release(l) }, nil
}

func (h *Host) release(l *lease) {
	h.mu.Lock()
	l.users--
	last := l.users == 0
	h.mu.Unlock()
	if !last {
		return
	}
	defer h.open.Done()
	err := l.generation.Close()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closeErr = errors.Join(h.closeErr, err)
}

// swap makes next current, and gives up the host's own use of the generation before it.
func (h *Host) swap(next *lease) {
	h.mu.Lock()
	last := h.current
	h.current = next
	h.mu.Unlock()
	if last != nil {
		h.release(last)
	}
}

// Reload reads the workspace again. Runs under way end on the generation that
// they began with. If the new one is faulty, the current one stays.
func (h *Host) Reload(ctx context.Context) error {
	h.reloading.Lock()
	defer h.reloading.Unlock()
	_, release, err := h.Acquire()
	if err != nil {
		return err
	}
	defer release()
	gen, err := workspace.Load(ctx, h.dir, h.opts)
	if err != nil {
		return err
	}
	h.open.Add(1)
	h.swap(&lease{generation: gen, users: 1})
	return nil
}

// Close refuses new runs, waits for those under way and frees everything.
func (h *Host) Close() error {
	h.reloading.Lock()
	defer h.reloading.Unlock()
	h.swap(nil)
	h.open.Wait()
	err := h.closeErr
	if h.ledger != nil {
		err = errors.Join(err, h.ledger.Close())
	}
	if h.Engine.Store != nil {
		err = errors.Join(err, h.Engine.Store.Close())
	}
	if h.opts.Sandbox != nil {
		err = errors.Join(err, h.opts.Sandbox.Close())
	}
	return err
}
