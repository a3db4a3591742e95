package pages

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestOneLargeCallDoesNotSlowLaterRestores(t *testing.T) {
	tracker := NewTracker()
	if tracker == nil {
		t.Skip("this kernel has no usable page map")
	}
	defer tracker.Close()
	size := 4 * staleAllowance * len(tracker.zero)
	region, err := Reserve(size)
	require.NoError(t, err)
	defer region.Free()
	mem := region.Bytes(size)
	image := tracker.Capture(mem)
	defer image.Close()
	view, err := image.Attach(mem)
	require.NoError(t, err)
	restoredPages := func() (n int) {
		require.NoError(t, view.Restore(mem))
		for entry := range slices.Chunk(view.entries, entryBytes) {
			if written(entry) {
				n++
			}
		}
		return n
	}
	for i := range mem {
		mem[i] = 1
	}
	require.Equal(t, 4*staleAllowance, restoredPages())
	for range auditEvery {
		restoredPages()
	}
	mem[5] = 1
	require.Equal(t, 1, restoredPages())
}
