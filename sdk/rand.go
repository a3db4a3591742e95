package sdk

import (
	"encoding/binary"
	"math/rand/v2"
)

// Rand returns a generator that asks the host for every number, and so differs
// from call to call even if it was made in init. The functions of math/rand,
// the order of maps and hash/maphash repeat after each restore; crypto/rand does not.
func Rand() *rand.Rand { return rand.New(hostSource{}) }

type hostSource struct{}

func (hostSource) Uint64() uint64 {
	var b [8]byte
	randomBytes(b[:])
	return binary.LittleEndian.Uint64(b[:])
}
