package wasi

import "encoding/binary"

const (
	maxPath    = 4096
	maxVectors = 1024
)

var le = binary.LittleEndian

// memory is the guest's. A range outside it ends the guest.
type memory []byte

func (m memory) bytes(at, n uint64) []byte {
	if at+n > uint64(len(m)) {
		panic(abort{ErrBadPointer})
	}
	return m[at : at+n : at+n]
}

func (m memory) putU32(at uint64, v int)    { le.PutUint32(m.bytes(at, 4), uint32(v)) }
func (m memory) putU64(at uint64, v uint64) { le.PutUint64(m.bytes(at, 8), v) }

// transfer moves bytes through each buffer of an iovec array until one comes up short, and stores
// the total at result. An error is reported only if nothing moved.
func (s *System) transfer(m memory, vectors, count, result uint64, move func([]byte) (int, errno)) errno {
	list := m.bytes(vectors, min(count, maxVectors)*8)
	total := 0
	for ; len(list) > 0 && total < 1<<30; list = list[8:] {
		buf := m.bytes(uint64(le.Uint32(list)), uint64(le.Uint32(list[4:])))
		if len(buf) == 0 {
			continue
		}
		s.stopIfDone()
		n, e := move(buf[:min(len(buf), 1<<30)])
		total += n
		if e != success && total == 0 {
			return e
		}
		if n < len(buf) {
			break
		}
	}
	m.putU32(result, total)
	return success
}
