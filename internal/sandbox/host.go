// Package sandbox runs untrusted WebAssembly modules, each call from clean memory and within limits.
//
// A module is instrumented and compiled once, initialised once, and captured in a snapshot. A call
// borrows an instance from a pool and puts it back to the snapshot afterwards. Frames are opaque
// bytes here: the sandbox knows nothing of policy.
//
// Locks: Host.mu, keyedTable.mu, and the mutexes of a Plugin's pool and breaker are never held
// together, nor while guest code or a callback runs.
package sandbox

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/lamina-run/lamina/internal/sandbox/cache"
	"github.com/lamina-run/lamina/internal/sandbox/engine"
	"github.com/lamina-run/lamina/internal/sandbox/pages"
)

const maxCacheBytes = 1 << 30

var errHostClosed = errors.New("the sandbox is closed")

// Options configures a Host.
type Options struct {
	// CacheDir is a private folder for compiled code, or "" for none. Processes may share it.
	// One that cannot be used or trusted is passed over, and CacheError says why.
	CacheDir string
	// IdleTimeout is how long an unused instance stays in its pool: a minute if zero.
	IdleTimeout time.Duration
}

// Host compiles and runs modules. It is safe for concurrent use.
type Host struct {
	cache    *cache.Cache
	cacheErr error
	tracker  *pages.Tracker
	keyed    keyedTable
	stop     chan struct{}
	sweeper  sync.WaitGroup
	loads    sync.WaitGroup

	mu      sync.Mutex
	closed  bool
	modules map[moduleKey]*module
	plugins map[*Plugin]struct{}
}

// Engines lists the engines built into this binary.
func Engines() []string { return engine.Names() }

// New returns a Host, which must be closed.
func New(opts Options) (*Host, error) {
	if opts.IdleTimeout < 0 {
		return nil, errors.New("the idle time-out is negative")
	}
	h := &Host{
		tracker: pages.NewTracker(),
		stop:    make(chan struct{}),
		modules: map[moduleKey]*module{},
		plugins: map[*Plugin]struct{}{},
	}
	if opts.CacheDir != "" {
		h.cache, h.cacheErr = cache.Open(opts.CacheDir, maxCacheBytes)
	}
	h.sweeper.Go(func() { h.sweep(cmp.Or(opts.IdleTimeout, time.Minute)) })
	return h, nil
}

// CacheError says why Options.CacheDir is not in use, or is nil.
func (h *Host) CacheError() error { return h.cacheErr }

// Close waits for loads under way, and closes every plugin.
func (h *Host) Close() error {
	h.mu.Lock()
	again := h.closed
	h.closed = true
	h.mu.Unlock()
	if again {
		return nil
	}
	close(h.stop)
	h.sweeper.Wait()
	h.loads.Wait()
	for _, p := range h.loaded() {
		_ = p.Close()
	}
	h.tracker.Close()
	return nil
}

func (h *Host) loaded() []*Plugin {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.plugins))
}

func (h *Host) sweep(idle time.Duration) {
	tick := time.NewTicker(max(idle/2, time.Millisecond))
	defer tick.Stop()
	for {
		select {
		case <-h.stop:
			return
		case now := <-tick.C:
			for _, p := range h.loaded() {
				if p.retain() {
					p.pool.shrink(now.Add(-idle))
					p.release()
				}
			}
		}
	}
}
