// Package kernel is the memory that an Extism plugin shares with its host: one range of bytes, handed
// out in blocks that are known by their offsets.
//
// Extism's own kernel is a Wasm module that keeps each block's header beside its data and walks them
// all to find one. This one keeps its books out of the guest's reach, and finds a block by bisection.
package kernel

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"
)

const (
	word = 8
	// base keeps 0, which means "none", and the offsets near it from being valid.
	base = 64
	// blockCost is what the books take for each block.
	blockCost = 40
	// reuseFrom is the size from which freed blocks are used again. Extism's kernel also does so only once its
	// first MiB is full, and PDKs have come to rely on it: some read a block after freeing it, or free it twice.
	reuseFrom = 1 << 20
	// maxBlock is more than any limit admits, and keeps sums from overflowing.
	maxBlock = 1 << 40
)

type block struct {
	at, room int
	length   int // 0 once it is freed
}

// Memory is empty when zero.
type Memory struct {
	bytes  []byte  // from base on
	blocks []block // by offset
	// freed holds places in blocks, by their room.
	freed map[int64][]int
}

// Size is what the memory takes up in the host.
func (m *Memory) Size() int64 { return int64(len(m.bytes)) + blockCost*int64(len(m.blocks)) }

// Alloc returns a block's offset, which is 0 for no bytes. The memory grows only if admit allows that many more.
func (m *Memory) Alloc(length uint64, admit func(more int64) error) (uint64, error) {
	if length == 0 {
		return 0, nil
	}
	room := roomFor(length)
	if len(m.bytes) >= reuseFrom && len(m.freed[room]) > 0 {
		return m.reuse(room, length), nil
	}
	if err := admit(room + blockCost); err != nil {
		for _, larger := range slices.Sorted(maps.Keys(m.freed)) {
			if larger >= room && len(m.freed[larger]) > 0 {
				return m.reuse(larger, length), nil
			}
		}
		return 0, err
	}
	at := base + len(m.bytes)
	m.bytes = append(m.bytes, make([]byte, room)...)
	m.blocks = append(m.blocks, block{at, int(room), int(length)})
	return uint64(at), nil
}

// roomFor rounds up to one of eight sizes for each doubling, so that freed blocks fit later ones.
// It adds a word, for a guest that reads a block's last bytes as a whole one.
func roomFor(length uint64) int64 {
	length = min(length, maxBlock)
	step := max(word, uint64(1)<<bits.Len64(length)>>4)
	return int64((length+step-1)&^(step-1) + word)
}

// reuse takes the block of that room that was freed longest ago.
func (m *Memory) reuse(room int64, length uint64) uint64 {
	b := &m.blocks[m.freed[room][0]]
	b.length, m.freed[room] = int(length), m.freed[room][1:]
	return uint64(b.at)
}

func (m *Memory) find(offset uint64) (int, bool) {
	return slices.BinarySearchFunc(m.blocks, offset, func(b block, at uint64) int { return cmp.Compare(uint64(b.at), at) })
}

// Free does nothing unless offset is that of a block in use.
func (m *Memory) Free(offset uint64) {
	i, ok := m.find(offset)
	if !ok || m.blocks[i].length == 0 {
		return
	}
	if m.freed == nil {
		m.freed = map[int64][]int{}
	}
	room := int64(m.blocks[i].room)
	m.blocks[i].length, m.freed[room] = 0, append(m.freed[room], i)
}

// Block returns a block's bytes, which are valid until the next Alloc. There are none for 0 or a
// freed block, and ok is false for an offset that Alloc never returned.
func (m *Memory) Block(offset uint64) (data []byte, ok bool) {
	i, ok := m.find(offset)
	if !ok {
		return nil, offset == 0
	}
	return m.Span(offset, uint64(m.blocks[i].length))
}

// Span returns any range of the memory, and ok is false for one that leaves it.
func (m *Memory) Span(offset, length uint64) (data []byte, ok bool) {
	size := uint64(len(m.bytes))
	if length == 0 {
		return nil, true
	}
	if offset < base || length > size || offset-base > size-length {
		return nil, false
	}
	return m.bytes[offset-base:][:length:length], true
}
