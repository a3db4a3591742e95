package sandbox

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// nestedShare is how many nested calls may run for each of a pool's places.
const nestedShare = 4

// pool bounds a plugin's running calls, and keeps restored instances for the next ones.
type pool struct {
	places chan struct{}
	nested atomic.Int64

	mu   sync.Mutex
	idle []*instance // longest idle first
}

func (p *pool) init(size int) { p.places = make(chan struct{}, size) }

// enter takes a place. A call from inside another plugin never waits for one, since its callers
// may hold them all: it draws on a separate allowance, and fails at once if that is spent.
func (p *pool) enter(ctx context.Context, inv *invocation) *Error {
	if inv.parent != nil {
		if limit := int64(maxDepth + nestedShare*cap(p.places)); p.nested.Add(1) > limit {
			p.nested.Add(-1)
			return mishap(KindBusy, nil, "is already running %d calls from other plugins; raise limits.instances", limit)
		}
		return nil
	}
	select {
	case p.places <- struct{}{}:
		return nil
	default:
	}
	select {
	case p.places <- struct{}{}:
		return nil
	case <-ctx.Done():
		return stopped(ctx.Err())
	case <-time.After(inv.timeout):
		return mishap(KindBusy, nil, "had none of its limits.instances (%d) free within limits.timeout_ms", cap(p.places))
	}
}

func (p *pool) leave(inv *invocation) {
	if inv.parent != nil {
		p.nested.Add(-1)
	} else {
		<-p.places
	}
}

// take returns the instance used last, whose pages are likeliest to be in a CPU's cache, or nil.
func (p *pool) take() *instance {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(p.idle) - 1
	if last < 0 {
		return nil
	}
	in := p.idle[last]
	p.idle = slices.Delete(p.idle, last, last+1)
	return in
}

// put keeps an instance, unless the pool is full.
func (p *pool) put(in *instance) bool {
	in.idleSince = time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) >= cap(p.places) {
		return false
	}
	p.idle = append(p.idle, in)
	return true
}

// shrink closes the instances that have been idle since before cutoff.
func (p *pool) shrink(cutoff time.Time) {
	p.mu.Lock()
	n := 0
	for n < len(p.idle) && p.idle[n].idleSince.Before(cutoff) {
		n++
	}
	old := slices.Clone(p.idle[:n])
	p.idle = slices.Delete(p.idle, 0, n)
	p.mu.Unlock()
	for _, in := range old {
		in.close()
	}
}
