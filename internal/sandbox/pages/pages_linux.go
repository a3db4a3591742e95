package pages

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The bits of a page map entry, from the kernel's Documentation/admin-guide/mm/pagemap.rst.
const (
	entryPresent = 1 << 63
	entrySwapped = 1 << 62
	entryFile    = 1 << 61
	entryBytes   = 8
)

const (
	// staleAllowance is how many pages that earlier calls wrote, and this one did not, a restore puts up with.
	staleAllowance = 256
	// auditEvery is how often a restore counts them, which costs as much as the copying.
	auditEvery = 16
	// maxBackoff is how many times that interval may double while audits keep dropping pages.
	maxBackoff = 6
)

// Tracker finds the pages that a guest has written. It is safe for concurrent use.
type Tracker struct {
	pagemap int
	zero    []byte // one page
	users   atomic.Int64
}

// NewTracker returns a Tracker, or nil if this kernel cannot be seen to support one.
func NewTracker() *Tracker {
	fd, err := unix.Open("/proc/self/pagemap", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	t := &Tracker{pagemap: fd, zero: make([]byte, os.Getpagesize())}
	t.users.Store(1)
	if !t.works() {
		t.Close()
		return nil
	}
	return t
}

// works tries a restore, because an emulated kernel may offer a page map that says nothing.
func (t *Tracker) works() bool {
	const size = 64 << 10
	region, err := Reserve(2 * size)
	if err != nil {
		return false
	}
	defer region.Free()
	mem := region.Bytes(2 * size)
	mem[0] = 1
	im := t.Capture(mem[:size])
	defer im.Close()
	view, err := im.Attach(mem[:size])
	if err != nil || im.shared == nil {
		return false
	}
	mem[0], mem[size-1], mem[size] = 2, 2, 2
	return view.Restore(mem) == nil && mem[0] == 1 && mem[size-1] == 0 && mem[size] == 0
}

// Close frees the Tracker once its images are closed too.
func (t *Tracker) Close() {
	if t != nil && t.users.Add(-1) == 0 {
		_ = unix.Close(t.pagemap)
	}
}

type sharedImage struct {
	tracker *Tracker
	file    *os.File
}

func (t *Tracker) share(mem []byte) *Image {
	if t == nil || len(mem) == 0 {
		return nil
	}
	fd, err := unix.MemfdCreate("lamina-snapshot", unix.MFD_CLOEXEC)
	if err != nil {
		return nil
	}
	file := os.NewFile(uintptr(fd), "snapshot")
	var data []byte
	if err = t.writeSparse(file, mem); err == nil {
		data, err = unix.Mmap(fd, 0, len(mem), unix.PROT_READ, unix.MAP_SHARED)
	}
	if err != nil {
		_ = file.Close()
		return nil
	}
	t.users.Add(1)
	return &Image{data: data, shared: &sharedImage{t, file}}
}

func (t *Tracker) writeSparse(file *os.File, mem []byte) error {
	page := len(t.zero)
	for at := 0; at < len(mem); at += page {
		start := at
		for at < len(mem) && !bytes.Equal(mem[at:at+page], t.zero) {
			at += page
		}
		if _, err := file.WriteAt(mem[start:at], int64(start)); err != nil {
			return err
		}
	}
	return file.Truncate(int64(len(mem)))
}

func (s *sharedImage) close(data []byte) {
	_ = unix.Munmap(data)
	_ = s.file.Close()
	s.tracker.Close()
}

func (s *sharedImage) mapOver(mem []byte) error {
	_, err := unix.MmapPtr(int(s.file.Fd()), 0, unsafe.Pointer(&mem[0]), uintptr(len(mem)),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_FIXED|unix.MAP_NORESERVE)
	return os.NewSyscallError("mmap", err)
}

func (v *View) restoreWritten(mem []byte) error {
	t, image := v.image.shared.tracker, v.image.data
	page := len(t.zero)
	size := len(mem) / page * entryBytes
	if size > cap(v.entries) {
		v.entries = make([]byte, size)
	}
	entries := v.entries[:size]
	first := int64(uintptr(unsafe.Pointer(&mem[0])) / uintptr(page))
	if n, err := unix.Pread(t.pagemap, entries, first*entryBytes); err != nil {
		return fmt.Errorf("reading the page map: %w", err)
	} else if n != size {
		return fmt.Errorf("reading the page map: %w", io.ErrUnexpectedEOF)
	}
	v.restores++
	audit := v.restores%(auditEvery<<v.backoff) == 0
	var changed, stale int
	for i, count := 0, size/entryBytes; i < count; i++ {
		start := i
		for ; i < count && written(entries[i*entryBytes:]); i++ {
			if audit && bytes.Equal(mem[i*page:][:page], v.original(i*page)) {
				stale++
			} else {
				changed++
			}
		}
		if i > start {
			run := mem[start*page : i*page]
			clear(run[copy(run, image[min(start*page, len(image)):]):])
		}
	}
	if stale > staleAllowance+changed {
		// One large call must not slow every later restore. Dropped pages come back from the image.
		_ = unix.Madvise(mem, unix.MADV_DONTNEED)
		// A guest that writes zeros over zeros looks the same, and would only fault them back in.
		v.restores, v.backoff = 0, min(v.backoff+2, maxBackoff)
	} else if audit {
		v.backoff = 0
	}
	return nil
}

// written reports whether a page is the mapping's own, in memory or swapped out, and not the image's.
func written(entry []byte) bool {
	bits := binary.NativeEndian.Uint64(entry)
	return bits&(entryPresent|entrySwapped) != 0 && bits&entryFile == 0
}

func (v *View) original(at int) []byte {
	zero := v.image.shared.tracker.zero
	if at >= len(v.image.data) {
		return zero
	}
	return v.image.data[at : at+len(zero)]
}

// Region backs one guest memory. It lies outside the Go heap and never moves.
type Region struct{ buf []byte }

// Reserve returns a Region that can reach the given size. Pages cost nothing until they are touched.
func Reserve(size int) (*Region, error) {
	buf, err := unix.Mmap(-1, 0, max(size, 1), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("reserving %d bytes: %w", size, err)
	}
	// One write to a huge page would make 512 small ones look written.
	_ = unix.Madvise(buf, unix.MADV_NOHUGEPAGE)
	return &Region{buf}, nil
}

// Bytes returns the first n bytes.
func (r *Region) Bytes(n int) []byte { return r.buf[:n:n] }

// Free releases the region.
func (r *Region) Free() {
	if r.buf != nil {
		_ = unix.Munmap(r.buf)
		r.buf = nil
	}
}

// Fence makes any access to mem fault, or allows it again.
func Fence(mem []byte, closed bool) error {
	if closed {
		return unix.Mprotect(mem, unix.PROT_NONE)
	}
	return unix.Mprotect(mem, unix.PROT_READ|unix.PROT_WRITE)
}
