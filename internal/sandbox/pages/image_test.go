package pages

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRestoreUndoesAnyWrites(t *testing.T) {
	const unit, size, most = 64 << 10, 4, 64
	tracker := NewTracker()
	defer tracker.Close()
	for name, tracker := range map[string]*Tracker{"tracked where possible": tracker, "copied": nil} {
		t.Run(name, func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 2))
			want := make([]byte, most*unit)
			for range 30 {
				want[random.IntN(size*unit)] = 1
			}
			image := tracker.Capture(want[:size*unit])
			defer image.Close()
			region, err := Reserve(most * unit)
			require.NoError(t, err)
			defer region.Free()
			view, err := image.Attach(region.Bytes(size * unit))
			require.NoError(t, err)
			for round := range 100 {
				mem := region.Bytes((size + random.IntN(most-size+1)) * unit)
				// Now and then a call writes so much that its pages are later dropped.
				for range map[bool]int{true: 3000, false: 20}[round%40 == 0] {
					mem[random.IntN(len(mem))] ^= 0xff
				}
				require.NoError(t, view.Restore(mem))
				require.True(t, bytes.Equal(want[:len(mem)], mem), "round %d", round)
			}
		})
	}
}
