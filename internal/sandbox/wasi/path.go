package wasi

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const lookupFollow = 1

// onPath adapts a function whose first argument is a folder, with a path in it at the given argument.
func onPath(at int, run func(*System, memory, place, []uint64) errno) handler {
	return func(s *System, m memory, a []uint64) errno {
		p, e := s.resolve(a[0], m.bytes(a[at], a[at+1]))
		if e != success {
			return e
		}
		return run(s, m, p, a)
	}
}

// resolve settles `..` by the text of the path. Symlinks are left to os.Root.
func (s *System) resolve(fd uint64, raw []byte) (place, errno) {
	d := s.descriptor(fd)
	switch {
	case d == nil:
		return place{}, eBadF
	case d.kind != kindDir:
		return place{}, eNotDir
	case len(d.path)+len(raw) > maxPath:
		return place{}, eNameLong
	case len(raw) == 0:
		return place{}, eNoEnt
	case slices.Contains(raw, 0):
		return place{}, eInval
	}
	name := path.Clean(string(raw))
	if path.IsAbs(name) || name == ".." || strings.HasPrefix(name, "../") {
		return place{}, eNotCapable
	}
	return s.locate(path.Join(d.path, name))
}

// info returns nil for a folder that only holds mounts.
func (p place) info(follow bool) (info fs.FileInfo, e errno) {
	var err error
	switch {
	case p.mount == nil:
	case follow:
		info, err = p.root.Stat(p.name)
	default:
		info, err = p.root.Lstat(p.name)
	}
	return info, errnoOf(err)
}

func (p place) stat(out []byte, follow bool) errno {
	info, e := p.info(follow)
	if e == success {
		putFilestat(out, p.path, info)
	}
	return e
}

func pathFilestatGet(_ *System, m memory, p place, a []uint64) errno {
	return p.stat(m.bytes(a[4], filestatSize), a[1]&lookupFollow != 0)
}

func pathFilestatSetTimes(s *System, _ memory, p place, a []uint64) errno {
	return s.setTimes(p, a[4], a[5], a[6])
}

func pathOpen(s *System, m memory, p place, a []uint64) errno {
	const create, directory, exclusive, truncate = 1, 2, 4, 8
	how, result := a[4], m.bytes(a[8], 4)
	d := descriptor{path: p.path, read: a[5]&rightRead != 0, write: a[5]&rightWrite != 0, append: a[7]&flagAppend != 0}
	fd, e := s.vacancy()
	if e != success {
		return e
	}
	info, e := p.info(a[1]&lookupFollow != 0)
	switch {
	case e != success && (e != eNoEnt || how&create == 0):
	case e == success && how&(create|exclusive) == create|exclusive:
		e = eExist
	case e == success && (info == nil || info.IsDir()):
		if d.kind = kindDir; how&(create|truncate) != 0 || d.write && how&directory == 0 {
			e = eIsDir
		}
	case e == success && info.Mode().Type() == fs.ModeSymlink:
		e = eLoop
	case how&directory != 0:
		e = eNotDir
	case e == success && !openable(info):
		e = eNotCapable
	case (e == eNoEnt || how&truncate != 0) && !s.writable(p.mount):
		e = eROFS
	default:
		flags := 0
		if how&truncate != 0 {
			flags |= os.O_TRUNC
		}
		if how&exclusive != 0 {
			flags |= os.O_EXCL
		}
		if e == eNoEnt {
			flags, e = flags|os.O_CREATE, s.spend(p.mount, entryCost)
		}
		if e == success {
			e = s.open(&d, p, flags)
		}
	}
	if e == success {
		s.fds[fd] = d
		le.PutUint32(result, uint32(fd))
	}
	return e
}

// mayUnlink says whether a name may be taken away or replaced. A mount's own may not.
func (s *System) mayUnlink(p place) errno {
	switch {
	case !s.writable(p.mount):
		return eROFS
	case p.path == p.mount.Guest:
		return ePerm
	}
	return success
}

func pathCreateDirectory(s *System, _ memory, p place, _ []uint64) errno {
	if _, e := p.info(false); e == success {
		return eExist
	}
	if e := s.mayUnlink(p); e != success {
		return e
	}
	if e := s.spend(p.mount, entryCost); e != success {
		return e
	}
	return errnoOf(p.root.Mkdir(p.name, 0o755))
}

func pathRemoveDirectory(s *System, _ memory, p place, _ []uint64) errno { return s.remove(p, true) }
func pathUnlinkFile(s *System, _ memory, p place, _ []uint64) errno      { return s.remove(p, false) }

func (s *System) remove(p place, dir bool) errno {
	if e := s.mayUnlink(p); e != success {
		return e
	}
	info, e := p.info(false)
	switch {
	case e != success:
		return e
	case dir && !info.IsDir():
		return eNotDir
	case !dir && info.IsDir():
		return eIsDir
	}
	return errnoOf(p.root.Remove(p.name))
}

func pathRename(s *System, m memory, from place, a []uint64) errno {
	to, e := s.resolve(a[3], m.bytes(a[4], a[5]))
	if e != success {
		return e
	}
	for _, p := range []place{from, to} {
		if e := s.mayUnlink(p); e != success {
			return e
		}
	}
	if from.mount != to.mount {
		return eXDev
	}
	return errnoOf(from.root.Rename(from.name, to.name))
}

func pathReadlink(_ *System, m memory, p place, a []uint64) errno {
	if p.mount == nil {
		return eInval
	}
	target, err := p.root.Readlink(p.name)
	if err != nil {
		return errnoOf(err)
	}
	if !filepath.IsLocal(filepath.Join(filepath.Dir(p.name), target)) || filepath.IsAbs(target) {
		return eNotCapable // it would name a place on the host
	}
	m.putU32(a[5], copy(m.bytes(a[3], a[4]), filepath.ToSlash(target)))
	return success
}

type entry struct {
	name     string
	fileType byte
}

// list reads a folder in order of name, with mounts in place of what they cover.
func (s *System) list(guestPath string) ([]entry, errno) {
	p, e := s.locate(guestPath)
	if e != success {
		return nil, e
	}
	entries := append(s.config.Grants.children(guestPath), entry{".", typeDirectory}, entry{"..", typeDirectory})
	if p.mount != nil {
		dir, err := p.root.OpenFile(p.name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
		if err != nil {
			return nil, errnoOf(err)
		}
		defer func() { _ = dir.Close() }()
		for !errors.Is(err, io.EOF) {
			s.stopIfDone()
			var batch []fs.DirEntry
			if batch, err = dir.ReadDir(1024); errnoOf(err) != success {
				return nil, errnoOf(err)
			}
			for _, found := range batch {
				entries = append(entries, entry{found.Name(), fileType(found.Type())})
			}
		}
	}
	slices.SortStableFunc(entries, func(a, b entry) int { return strings.Compare(a.name, b.name) })
	return slices.CompactFunc(entries, func(a, b entry) bool { return a.name == b.name }), success
}

func fdReaddir(s *System, m memory, d *descriptor, a []uint64) errno {
	if d.kind != kindDir {
		return eNotDir
	}
	out, cookie := m.bytes(a[1], a[2]), a[3]
	if cookie == 0 || d.entries == nil {
		s.forgetListings()
		var e errno
		if d.entries, e = s.list(d.path); e != success {
			return e
		}
	}
	used := 0
	for ; cookie < uint64(len(d.entries)) && used < len(out); cookie++ {
		found := d.entries[cookie]
		var head [24]byte
		le.PutUint64(head[:], cookie+1)
		le.PutUint64(head[8:], inode(path.Join(d.path, found.name)))
		le.PutUint32(head[16:], uint32(len(found.name)))
		head[20] = found.fileType
		// An entry cut short by a full buffer tells the guest to ask again.
		used += copy(out[used:], head[:])
		used += copy(out[used:], found.name)
	}
	m.putU32(a[4], used)
	return success
}

// maxListed bounds the names that the host keeps for a guest, besides the listing that it is reading.
const maxListed = 20_000

// forgetListings drops the listings if they have grown large. One that is still being read is made again.
func (s *System) forgetListings() {
	listed := 0
	for i := range s.fds {
		if listed += len(s.fds[i].entries); listed > maxListed {
			s.fds[i].entries = nil
		}
	}
}
