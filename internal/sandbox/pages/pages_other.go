//go:build !linux

package pages

import "errors"

// Tracker finds the pages that a guest has written. This system offers none.
type Tracker struct{}

// NewTracker returns nil.
func NewTracker() *Tracker { return nil }

// Close does nothing.
func (*Tracker) Close() {}

type sharedImage struct{}

func (*Tracker) share([]byte) *Image      { return nil }
func (*sharedImage) close([]byte)         {}
func (*sharedImage) mapOver([]byte) error { return errors.ErrUnsupported }
func (*View) restoreWritten([]byte) error { return errors.ErrUnsupported }

// Region backs one guest memory.
type Region struct{ buf []byte }

// Reserve returns a Region that can reach the given size.
func Reserve(int) (*Region, error) { return &Region{buf: []byte{}}, nil }

// Bytes returns the first n bytes, which may have moved.
func (r *Region) Bytes(n int) []byte {
	if n > len(r.buf) {
		r.buf = append(r.buf, make([]byte, n-len(r.buf))...)
	}
	return r.buf[:n:n]
}

// Free releases the region.
func (r *Region) Free() { r.buf = nil }

// Fence is not supported on this system.
func Fence([]byte, bool) error { return errors.ErrUnsupported }
