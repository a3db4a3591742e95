package sandbox

import (
	"sync"
	"time"
)

// maxCircuits bounds the failing callers that a breaker remembers.
const maxCircuits = 4096

// breaker refuses calls to a plugin that keeps failing, for each caller apart.
type breaker struct {
	threshold int // never opens if negative
	cooldown  time.Duration

	mu       sync.Mutex
	circuits map[string]*circuit // only callers whose last call was a fault
}

type circuit struct {
	faults  int
	last    Kind
	retryAt time.Time
	probing bool
}

func (b *breaker) init(threshold int, cooldown time.Duration) {
	b.threshold, b.cooldown, b.circuits = threshold, cooldown, map[string]*circuit{}
}

// allow admits a call, which must then be recorded. After the cool-down it admits one, as a probe.
func (b *breaker) allow(caller string) (probe bool, refusal *Error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	c := b.circuits[caller]
	if c == nil || c.faults < b.threshold {
		return false, nil
	}
	if wait := time.Until(c.retryAt); wait > 0 || c.probing {
		return false, mishap(KindBreakerOpen, nil, "failed %d times in a row (last: %s), so its circuit breaker is open; try again in %s",
			c.faults, c.last, max(wait, 0).Truncate(time.Second)+time.Second)
	}
	c.probing = true
	return true, nil
}

func (b *breaker) record(caller string, probe bool, failure *Error) {
	if b.threshold < 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	c := b.circuits[caller]
	if c != nil && probe {
		c.probing = false
	}
	switch {
	case failure == nil, failure.excused && failure.Kind == KindExit:
		delete(b.circuits, caller)
	case !failure.excused:
		if c == nil {
			c = b.add(caller)
		}
		c.faults++
		c.last, c.retryAt = failure.Kind, time.Now().Add(b.cooldown)
	}
}

func (b *breaker) add(caller string) *circuit {
	for other := range b.circuits {
		if len(b.circuits) < maxCircuits {
			break
		}
		delete(b.circuits, other)
	}
	b.circuits[caller] = &circuit{}
	return b.circuits[caller]
}
