package sandbox

import (
	"context"
	"sync"
	"time"
)

// slot is the instance kept for one key. Its calls take turns.
type slot struct {
	turn     chan struct{}
	instance *instance // belongs to whoever has the turn

	// The rest is under keyedTable.mu.
	holder   *invocation
	users    int // the holder and those who wait
	lastUsed time.Time
	released bool
}

// keyedTable holds all of a Host's slots, so that it can see a circle of waits across plugins.
type keyedTable struct {
	mu      sync.Mutex
	slots   map[*Plugin]map[string]*slot
	waiting map[*invocation]*slot
}

func (p *Plugin) invokeKeyed(ctx context.Context, inv *invocation) (Result, *Error) {
	table := &p.host.keyed
	s, evicted, failure := table.join(inv)
	if evicted != nil {
		p.recycle(evicted)
	}
	if failure != nil {
		return Result{}, failure
	}
	defer func() {
		if in := table.leave(inv, s); in != nil {
			p.recycle(in)
		}
	}()
	if failure := table.await(ctx, inv, s); failure != nil {
		return Result{}, failure
	}
	if s.instance == nil {
		if s.instance, failure = p.cleanInstance(ctx); failure != nil {
			return Result{}, failure
		}
	}
	result, failure := s.instance.enter(ctx, inv)
	if failure != nil {
		// It stopped half-way through something, so its state is worth nothing.
		s.instance.close()
		s.instance = nil
	} else if inv.exited {
		p.recycle(s.instance)
		s.instance = nil
	}
	return result, failure
}

// Release ends the instance kept for a key, once the calls that already have it are done.
func (p *Plugin) Release(key string) {
	if !p.retain() {
		return
	}
	defer p.release()
	if in := p.host.keyed.remove(p, key); in != nil {
		p.recycle(in)
	}
}

// join finds or makes inv's slot. It may hand back an instance that had to make room.
func (t *keyedTable) join(inv *invocation) (s *slot, evicted *instance, failure *Error) {
	p := inv.plugin
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.slots == nil {
		t.slots, t.waiting = map[*Plugin]map[string]*slot{}, map[*invocation]*slot{}
	}
	if t.slots[p] == nil {
		t.slots[p] = map[string]*slot{}
	}
	slots := t.slots[p]
	if s = slots[inv.call.Key]; s == nil {
		if len(slots) >= p.limits.Keyed {
			// A run is certain to end, and would go wrong if its state vanished first. A principal never ends.
			oldest, ok := idlest(slots)
			if !ok || p.mode == PerRun {
				return nil, nil, mishap(KindBusy, nil, "already has limits.keyed_instances (%d) in use", p.limits.Keyed)
			}
			evicted = slots[oldest].instance
			delete(slots, oldest)
		}
		s = &slot{turn: make(chan struct{}, 1)}
		slots[inv.call.Key] = s
	}
	if t.waitsFor(s, inv, map[*slot]bool{}) {
		return nil, evicted, mishap(KindBusy, nil, "is %s, and its instance is waiting for this very call", p.mode)
	}
	s.users++
	t.waiting[inv] = s
	return s, evicted, nil
}

func idlest(slots map[string]*slot) (oldest string, ok bool) {
	for key, s := range slots {
		if s.users == 0 && (!ok || s.lastUsed.Before(slots[oldest].lastUsed)) {
			oldest, ok = key, true
		}
	}
	return oldest, ok
}

// waitsFor reports whether s cannot come free until inv is done.
func (t *keyedTable) waitsFor(s *slot, inv *invocation, seen map[*slot]bool) bool {
	if s.holder == nil || seen[s] {
		return false
	}
	seen[s] = true
	if inv.descendsFrom(s.holder) {
		return true
	}
	for waiter, wanted := range t.waiting {
		if waiter.descendsFrom(s.holder) && t.waitsFor(wanted, inv, seen) {
			return true
		}
	}
	return false
}

func (inv *invocation) descendsFrom(ancestor *invocation) bool {
	for inv != nil && inv != ancestor {
		inv = inv.parent
	}
	return inv != nil
}

func (t *keyedTable) await(ctx context.Context, inv *invocation, s *slot) *Error {
	select {
	case s.turn <- struct{}{}:
	case <-ctx.Done():
		return stopped(ctx.Err())
	case <-time.After(inv.timeout):
		return mishap(KindBusy, nil, "is %s, and its instance did not come free within limits.timeout_ms", inv.plugin.mode)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.waiting, inv)
	s.holder = inv
	return nil
}

// leave undoes join and await. It hands back the instance of a released slot that nobody needs.
func (t *keyedTable) leave(inv *invocation, s *slot) *instance {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.waiting, inv)
	if s.holder == inv {
		s.holder = nil
		<-s.turn
	}
	s.users--
	s.lastUsed = time.Now()
	if s.users == 0 && s.released {
		return s.instance
	}
	return nil
}

func (t *keyedTable) remove(p *Plugin, key string) *instance {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.slots[p][key]
	if s == nil {
		return nil
	}
	delete(t.slots[p], key)
	if s.released = true; s.users > 0 {
		return nil
	}
	return s.instance
}

// removeAll is for a plugin that has no calls under way.
func (t *keyedTable) removeAll(p *Plugin) (instances []*instance) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.slots[p] {
		if s.instance != nil {
			instances = append(instances, s.instance)
		}
	}
	delete(t.slots, p)
	return instances
}
