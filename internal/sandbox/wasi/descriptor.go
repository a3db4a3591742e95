package wasi

import (
	"hash/fnv"
	"io/fs"
	"os"
)

type kind byte

const (
	kindClosed kind = iota
	kindStdin
	kindStdout
	kindStderr
	kindDir
	kindFile
	kindPipe
)

// WASI's file types, flags and rights.
const (
	typeUnknown   = 0
	typeDirectory = 3
	typeRegular   = 4
	typeSymlink   = 7

	flagAppend = 1

	rightRead  = 1 << 1
	rightWrite = 1 << 6
	allRights  = 1<<29 - 1
)

// descriptor is a plain value once suspended, so a snapshot can copy it.
type descriptor struct {
	kind                kind
	path                string // in the guest
	preopen             bool
	read, write, append bool
	offset              int64

	// The rest lasts for one call.
	file    *os.File
	mount   *mount
	unwatch func() bool // stops waiting to interrupt a pipe
	entries []entry
}

func (d *descriptor) suspend() {
	if d.unwatch != nil {
		d.unwatch()
	}
	if d.file != nil {
		_ = d.file.Close()
	}
	d.file, d.mount, d.unwatch, d.entries = nil, nil, nil, nil
}

func (s *System) descriptor(fd uint64) *descriptor {
	if fd >= uint64(len(s.fds)) || s.fds[fd].kind == kindClosed {
		return nil
	}
	return &s.fds[fd]
}

// vacancy returns the lowest free descriptor.
func (s *System) vacancy() (int, errno) {
	for fd := range s.fds {
		if s.fds[fd].kind == kindClosed {
			return fd, success
		}
	}
	if len(s.fds) >= 3+len(s.config.Grants.preopens)+s.config.OpenFiles {
		return 0, eMFile
	}
	s.fds = append(s.fds, descriptor{})
	return len(s.fds) - 1, success
}

// onDescriptor adapts a function whose first argument is a descriptor.
func onDescriptor(run func(*System, memory, *descriptor, []uint64) errno) handler {
	return func(s *System, m memory, a []uint64) errno {
		if d := s.descriptor(a[0]); d != nil {
			return run(s, m, d, a)
		}
		return eBadF
	}
}

func fdClose(_ *System, _ memory, d *descriptor, _ []uint64) errno {
	d.suspend()
	*d = descriptor{}
	return success
}

func fdRenumber(s *System, _ memory, from *descriptor, a []uint64) errno {
	to := s.descriptor(a[1])
	if to == nil {
		return eBadF
	}
	if to != from {
		to.suspend()
		*to, *from = *from, descriptor{}
	}
	return success
}

func fdPrestatGet(_ *System, m memory, d *descriptor, a []uint64) errno {
	if !d.preopen {
		return eBadF
	}
	m.putU64(a[1], uint64(len(d.path))<<32)
	return success
}

func fdPrestatDirName(_ *System, m memory, d *descriptor, a []uint64) errno {
	if !d.preopen {
		return eBadF
	}
	if copy(m.bytes(a[1], a[2]), d.path) < len(d.path) {
		return eNameLong
	}
	return success
}

// fdFdstatGet reports wide rights, since C libraries ask only for what it reports. The grant decides.
func fdFdstatGet(_ *System, m memory, d *descriptor, a []uint64) errno {
	out := m.bytes(a[1], 24)
	clear(out)
	rights := uint64(allRights &^ (rightRead | rightWrite))
	if d.read || d.kind == kindStdin {
		rights |= rightRead
	}
	if d.write || d.kind == kindStdout || d.kind == kindStderr {
		rights |= rightWrite
	}
	switch d.kind {
	case kindDir:
		out[0] = typeDirectory
		le.PutUint64(out[16:], allRights)
	case kindFile:
		out[0] = typeRegular
	}
	if d.append {
		out[2] = flagAppend
	}
	le.PutUint64(out[8:], rights)
	return success
}

func fdFdstatSetFlags(_ *System, _ memory, d *descriptor, a []uint64) errno {
	if appending := a[1]&flagAppend != 0; d.kind == kindFile && appending != d.append {
		d.suspend()
		d.append = appending
	}
	return success
}

func fdFilestatGet(s *System, m memory, d *descriptor, a []uint64) errno {
	out := m.bytes(a[1], filestatSize)
	switch d.kind {
	case kindDir:
		p, e := s.locate(d.path)
		if e != success {
			return e
		}
		return p.stat(out, true)
	case kindFile, kindPipe:
		info, e := s.statOpen(d)
		if e == success {
			putFilestat(out, d.path, info)
		}
		return e
	}
	clear(out)
	return success
}

const filestatSize = 64

func putFilestat(out []byte, guestPath string, info fs.FileInfo) {
	clear(out)
	le.PutUint64(out[8:], inode(guestPath))
	out[16] = typeDirectory
	le.PutUint64(out[24:], 1)
	if info == nil {
		return
	}
	out[16] = fileType(info.Mode())
	le.PutUint64(out[32:], uint64(info.Size()))
	for at := 40; at < filestatSize; at += 8 {
		le.PutUint64(out[at:], uint64(info.ModTime().UnixNano()))
	}
}

// inode tells files apart without showing the guest anything of the host.
func inode(guestPath string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(guestPath))
	return h.Sum64()
}

func fileType(mode fs.FileMode) byte {
	switch mode.Type() {
	case 0:
		return typeRegular
	case fs.ModeDir:
		return typeDirectory
	case fs.ModeSymlink:
		return typeSymlink
	}
	return typeUnknown
}
