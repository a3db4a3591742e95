package wasi

import (
	"context"
	"io"
	"io/fs"
	"math"
	"os"
	"syscall"
	"time"
)

// open opens d's file on the host. Only regular files and pipes open: a device is more than a file.
func (s *System) open(d *descriptor, p place, flags int) errno {
	switch {
	case p.mount == nil:
		return eIsDir
	case d.write && !s.writable(p.mount):
		return eROFS
	case d.write && d.read:
		flags |= os.O_RDWR
	case d.write:
		flags |= os.O_WRONLY
	}
	if d.append {
		flags |= os.O_APPEND
	}
	// O_NONBLOCK keeps the opening of a pipe from waiting for its other end.
	file, err := p.root.OpenFile(p.name, flags|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0o644)
	if err != nil {
		return errnoOf(err)
	}
	info, err := file.Stat()
	if err != nil || !openable(info) {
		_ = file.Close()
		return eNotCapable
	}
	d.file, d.mount, d.kind = file, p.mount, kindFile
	if !info.Mode().IsRegular() {
		d.kind = kindPipe
		d.unwatch = context.AfterFunc(s.ctx, func() { _ = file.SetDeadline(time.Now()) })
	}
	return success
}

func openable(info fs.FileInfo) bool {
	return info.Mode().IsRegular() || info.Mode().Type() == fs.ModeNamedPipe
}

// resume opens again a file that an earlier call left open.
func (s *System) resume(d *descriptor) errno {
	switch {
	case d.file != nil:
		return success
	case d.kind == kindDir:
		return eIsDir
	case d.path == "":
		return eSPipe
	}
	p, e := s.locate(d.path)
	if e != success {
		return e
	}
	return s.open(d, p, 0)
}

func (s *System) statOpen(d *descriptor) (fs.FileInfo, errno) {
	if e := s.resume(d); e != success {
		return nil, e
	}
	info, err := d.file.Stat()
	return info, errnoOf(err)
}

func (s *System) readAt(d *descriptor, buf []byte, offset *int64) (int, errno) {
	if e := s.resume(d); e != success {
		return 0, e
	}
	if !d.read {
		return 0, eBadF
	}
	var n int
	var err error
	if d.kind == kindPipe {
		n, err = d.file.Read(buf)
		s.stopIfDone()
	} else {
		n, err = d.file.ReadAt(buf, *offset)
	}
	*offset += int64(n)
	return n, errnoOf(err)
}

func (s *System) writeAt(d *descriptor, buf []byte, offset *int64) (int, errno) {
	info, e := s.statOpen(d)
	if e != success {
		return 0, e
	}
	if !d.write {
		return 0, eBadF
	}
	if d.append || d.kind == kindPipe {
		*offset = info.Size()
	}
	if *offset < 0 || *offset > math.MaxInt64-int64(len(buf)) {
		return 0, eInval
	}
	// The hole that a write past the end leaves is paid for too.
	if e := s.spend(d.mount, int64(len(buf))+max(0, *offset-info.Size())); e != success {
		return 0, e
	}
	var n int
	var err error
	if d.append || d.kind == kindPipe {
		n, err = d.file.Write(buf)
		s.stopIfDone()
	} else {
		n, err = d.file.WriteAt(buf, *offset)
	}
	*offset += int64(n)
	return n, errnoOf(err)
}

func fdRead(s *System, m memory, d *descriptor, a []uint64) errno {
	return s.transfer(m, a[1], a[2], a[3], func(buf []byte) (int, errno) {
		if d.kind != kindStdin {
			return s.readAt(d, buf, &d.offset)
		}
		n := copy(buf, s.call.Stdin)
		s.call.Stdin = s.call.Stdin[n:]
		return n, success
	})
}

func fdWrite(s *System, m memory, d *descriptor, a []uint64) errno {
	return s.transfer(m, a[1], a[2], a[3], func(buf []byte) (int, errno) {
		stream := Stdout
		switch d.kind {
		case kindStdout:
		case kindStderr:
			stream = Stderr
		default:
			return s.writeAt(d, buf, &d.offset)
		}
		if err := s.call.Console.Print(stream, buf); err != nil {
			panic(abort{err})
		}
		return len(buf), success
	})
}

func fdPread(s *System, m memory, d *descriptor, a []uint64) errno {
	return s.positioned(m, d, a, s.readAt)
}

func fdPwrite(s *System, m memory, d *descriptor, a []uint64) errno {
	return s.positioned(m, d, a, s.writeAt)
}

func (s *System) positioned(m memory, d *descriptor, a []uint64, move func(*descriptor, []byte, *int64) (int, errno)) errno {
	offset := int64(a[3])
	switch {
	case d.kind == kindPipe:
		return eSPipe
	case offset < 0:
		return eInval
	}
	return s.transfer(m, a[1], a[2], a[4], func(buf []byte) (int, errno) { return move(d, buf, &offset) })
}

func fdSeek(s *System, m memory, d *descriptor, a []uint64) errno {
	offset := int64(a[1])
	switch {
	case d.kind == kindDir:
		return eIsDir
	case d.kind != kindFile:
		return eSPipe
	case a[2] == io.SeekCurrent:
		offset += d.offset
	case a[2] == io.SeekEnd:
		info, e := s.statOpen(d)
		if e != success {
			return e
		}
		offset += info.Size()
	case a[2] != io.SeekStart:
		return eInval
	}
	if offset < 0 {
		return eInval
	}
	m.putU64(a[3], uint64(offset))
	d.offset = offset
	return success
}

func fdTell(s *System, m memory, d *descriptor, a []uint64) errno {
	return fdSeek(s, m, d, []uint64{a[0], 0, io.SeekCurrent, a[1]})
}

func fdSync(s *System, _ memory, d *descriptor, _ []uint64) errno {
	if d.kind != kindFile || !d.write {
		return success
	}
	if e := s.resume(d); e != success {
		return e
	}
	return errnoOf(d.file.Sync())
}

func fdFilestatSetSize(s *System, _ memory, d *descriptor, a []uint64) errno {
	return s.resize(d, int64(a[1]), true)
}

func fdAllocate(s *System, _ memory, d *descriptor, a []uint64) errno {
	if a[1] > math.MaxInt64 || a[2] > math.MaxInt64 {
		return eInval
	}
	return s.resize(d, int64(a[1]+a[2]), false)
}

func (s *System) resize(d *descriptor, size int64, mayShrink bool) errno {
	info, e := s.statOpen(d)
	switch {
	case e != success:
		return e
	case !d.write:
		return eBadF
	case size < 0:
		return eInval
	case size <= info.Size() && !mayShrink:
		return success
	}
	if e := s.spend(d.mount, max(0, size-info.Size())); e != success {
		return e
	}
	return errnoOf(d.file.Truncate(size))
}

func fdFilestatSetTimes(s *System, _ memory, d *descriptor, a []uint64) errno {
	if d.path == "" {
		return eBadF
	}
	p, e := s.locate(d.path)
	if e != success {
		return e
	}
	return s.setTimes(p, a[1], a[2], a[3])
}

func (s *System) setTimes(p place, accessed, modified, flags uint64) errno {
	if !s.writable(p.mount) {
		return eROFS
	}
	pick := func(nanos, flags uint64) time.Time {
		const given, now = 1, 2
		switch {
		case flags&now != 0:
			return time.Now()
		case flags&given != 0:
			return time.Unix(0, int64(nanos))
		}
		return time.Time{} // left as it is
	}
	return errnoOf(p.root.Chtimes(p.name, pick(accessed, flags), pick(modified, flags>>2)))
}
