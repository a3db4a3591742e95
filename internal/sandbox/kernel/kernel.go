// Package kernel is the memory that an Extism plugin shares with its host: one range of bytes, handed
// out in blocks that are known by their offsets.
//
// Extism's own kernel is a Wasm module that keeps each block's header beside its data and walks them
// all to find one. This one keeps its books out of the guest's reach, and finds a block by bisection.
package kernel

import (
	"cmp"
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
	// MaxBlock is more than any limit admits, and keeps sums from overflowing.
	MaxBlock = 1 << 40
)

type block struct {
	at, room int
	length   int // 0 once it is freed
}

// Memory is empty when zero.
type Memory struct {
	bytes  []byte  // from base on
	blocks []block // by offset
	// freed holds places in blocks, by the number of bits in their room.
	freed map[int][]int
}

// Size is what the memory takes up in the host.
func (m *Memory) Size() int64 { return int64(len(m.bytes)) + blockCost*int64(len(m.blocks)) }

// Alloc returns a block's offset, which is 0 for no bytes. If the memory has to grow, admit is first told by how much.
func (m *Memory) Alloc(length uint64, admit func(more int64) error) (uint64, error) {
	if length == 0 {
		return 0, nil
	}
	// The spare word is for a guest that reads the last bytes as a whole word from an odd offset.
	room := int64(min(length, MaxBlock)+2*word-1) &^ (word - 1)
	if len(m.bytes) >= reuseFrom {
		if b := m.reuse(room); b != nil {
			b.length = int(length)
			return uint64(b.at), nil
		}
	}
	if err := admit(room + blockCost); err != nil {
		b := m.reuse(room)
		if b == nil {
			return 0, err
		}
		b.length = int(length)
		return uint64(b.at), nil
	}
	at := base + len(m.bytes)
	m.bytes = append(m.bytes, make([]byte, room)...)
	m.blocks = append(m.blocks, block{at, int(room), int(length)})
	return uint64(at), nil
}

// reuse takes the oldest freed block of the smallest class that has one large enough at its head.
func (m *Memory) reuse(room int64) *block {
	first := bits.Len64(uint64(room))
	for class := first; class <= first+2; class++ {
		if queue := m.freed[class]; len(queue) > 0 {
			if b := &m.blocks[queue[0]]; int64(b.room) >= room {
				m.freed[class] = queue[1:]
				return b
			}
			// One that is too small must not hide those behind it for ever.
			m.freed[class] = append(queue[1:], queue[0])
		}
	}
	return nil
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
		m.freed = map[int][]int{}
	}
	class := bits.Len(uint(m.blocks[i].room))
	m.blocks[i].length, m.freed[class] = 0, append(m.freed[class], i)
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
