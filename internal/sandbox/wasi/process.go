package wasi

import (
	"crypto/rand"
	"math"
	"slices"
	"time"
)

func putSizes(m memory, a []uint64, list []string) errno {
	size := 0
	for _, s := range list {
		size += len(s) + 1
	}
	m.putU32(a[0], len(list))
	m.putU32(a[1], size)
	return success
}

func putStrings(m memory, a []uint64, list []string) errno {
	pointers, at := a[0], a[1]
	for i, s := range list {
		m.putU32(pointers+4*uint64(i), int(at))
		at += uint64(copy(m.bytes(at, uint64(len(s))+1), s+"\x00"))
	}
	return success
}

func randomGet(s *System, m memory, a []uint64) errno {
	for chunk := range slices.Chunk(m.bytes(a[0], a[1]), 1<<20) {
		s.stopIfDone()
		_, _ = rand.Read(chunk) // documented never to fail
	}
	return success
}

const (
	clockRealtime = 0
	lastClock     = 3 // the two CPU-time clocks read as the monotonic one
)

func (s *System) now(clock uint64) uint64 {
	if clock == clockRealtime {
		return uint64(time.Now().UnixNano())
	}
	return uint64(time.Since(s.config.Epoch)) + 1 // Go's runtime takes zero for a broken clock
}

func clockResGet(_ *System, m memory, a []uint64) errno {
	if a[0] > lastClock {
		return eInval
	}
	m.putU64(a[1], uint64(time.Microsecond))
	return success
}

func clockTimeGet(s *System, m memory, a []uint64) errno {
	if a[0] > lastClock {
		return eInval
	}
	m.putU64(a[2], s.now(a[0]))
	return success
}

// subscription is one thing that poll_oneoff waits for.
type subscription struct {
	userdata uint64
	tag      byte
	wait     time.Duration
	errno    errno
}

const (
	subscriptionSize = 48
	eventSize        = 32
)

// subscription reads one. A descriptor is always ready: the read or write then blocks, if anything does.
func (s *System) subscription(b []byte) subscription {
	const tagClock, tagWrite, absolute = 0, 2, 1
	sub := subscription{userdata: le.Uint64(b), tag: b[8]}
	id := uint64(le.Uint32(b[16:]))
	switch {
	case sub.tag > tagWrite, sub.tag == tagClock && id > lastClock:
		sub.errno = eInval
	case sub.tag == tagClock:
		timeout := le.Uint64(b[24:])
		if le.Uint16(b[40:])&absolute != 0 {
			timeout -= min(timeout, s.now(id))
		}
		sub.wait = time.Duration(min(timeout, math.MaxInt64))
	case s.descriptor(id) == nil:
		sub.errno = eBadF
	}
	return sub
}

func pollOneoff(s *System, m memory, a []uint64) errno {
	if a[2] == 0 || a[2] > maxVectors {
		return eInval
	}
	out := m.bytes(a[1], a[2]*eventSize)
	var subs []subscription
	first := time.Duration(math.MaxInt64)
	for b := range slices.Chunk(m.bytes(a[0], a[2]*subscriptionSize), subscriptionSize) {
		sub := s.subscription(b)
		subs, first = append(subs, sub), min(first, sub.wait)
	}
	if first > 0 {
		select {
		case <-time.After(first):
		case <-s.ctx.Done():
		}
		s.stopIfDone()
	}
	events := 0
	for _, sub := range subs {
		if sub.wait == first {
			event := out[events*eventSize:][:eventSize]
			clear(event)
			le.PutUint64(event, sub.userdata)
			le.PutUint16(event[8:], uint16(sub.errno))
			event[10] = sub.tag
			events++
		}
	}
	m.putU32(a[3], events)
	return success
}
