package kernel

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

var errFull = errors.New("full")

func (m *Memory) within(limit int64) func(int64) error {
	return func(more int64) error {
		if m.Size()+more > limit {
			return errFull
		}
		return nil
	}
}

func TestBlocksKeepTheirBytesAndFreedRoomIsUsedAgain(t *testing.T) {
	type held struct {
		offset uint64
		data   []byte
	}
	var m Memory
	var live []held
	random := rand.New(rand.NewPCG(1, 2))
	// Some 100 MB pass through, of which at most 40 blocks are in use at once.
	for i := range 20_000 {
		data := bytes.Repeat([]byte{byte(i)}, 1+random.IntN(1<<random.IntN(17)))
		offset, err := m.Alloc(uint64(len(data)), m.within(8<<20))
		require.NoError(t, err)
		block, _ := m.Block(offset)
		require.Equal(t, len(data), copy(block, data))
		if live = append(live, held{offset, data}); len(live) > 40 {
			victim := random.IntN(len(live))
			block, _ := m.Block(live[victim].offset)
			require.True(t, bytes.Equal(live[victim].data, block))
			m.Free(live[victim].offset)
			m.Free(live[victim].offset)
			live = slices.Delete(live, victim, victim+1)
		}
	}
}

func TestAFreedBlockIsLeftAloneUntilRoomIsShort(t *testing.T) {
	var m Memory
	alloc := func() (uint64, error) { return m.Alloc(100, m.within(400)) }
	first, _ := alloc()
	m.Free(first)
	block, ok := m.Block(first)
	require.True(t, ok)
	require.Empty(t, block)
	second, _ := alloc()
	require.NotEqual(t, first, second)
	third, _ := alloc()
	require.Equal(t, first, third)
	_, err := alloc()
	require.ErrorIs(t, err, errFull)
}

func TestNothingOutsideTheMemoryIsReached(t *testing.T) {
	var m Memory
	offset, _ := m.Alloc(8, m.within(100))
	_, err := m.Alloc(math.MaxUint64, m.within(1<<32))
	require.ErrorIs(t, err, errFull)
	for span, want := range map[[2]uint64]bool{
		{offset, 16}: true, {offset + 7, 8}: true, {0, 0}: true,
		{offset, 17}: false, {offset - 1, 1}: false, {offset + 16, 1}: false, {offset, math.MaxUint64}: false, {math.MaxUint64, 2}: false,
	} {
		_, ok := m.Span(span[0], span[1])
		require.Equal(t, want, ok, span)
	}
	_, ok := m.Block(offset + 1)
	require.False(t, ok)
}
