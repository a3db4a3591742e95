package wasi

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

const (
	defaultQuota = 64 << 20
	// entryCost is what a new file or folder takes from a quota, so that empty ones are not free.
	entryCost = 4096
)

// Mount grants a folder or a single file.
type Mount struct {
	Host, Guest string
	Write       bool
	QuotaBytes  int64
}

type mount struct {
	Mount
	dir      string      // the folder to confine to, with no symlink in its path
	identity fs.FileInfo // that folder, when it was granted
	file     string      // the one name granted in it, or "" for all
}

// Grants is the tree of files that a guest sees. It is safe for concurrent use.
type Grants struct {
	mounts   []*mount // longest guest path first
	preopens []string
}

// NewGrants checks mounts, and resolves their host paths once and for all.
func NewGrants(mounts []Mount) (*Grants, error) {
	g := &Grants{}
	for _, given := range mounts {
		m, err := resolveMount(given)
		if err != nil {
			return nil, fmt.Errorf("granting %q as %q: %w", given.Host, given.Guest, err)
		}
		if slices.ContainsFunc(g.mounts, func(other *mount) bool { return other.Guest == m.Guest }) {
			return nil, fmt.Errorf("two grants have the guest path %q", m.Guest)
		}
		preopen := m.Guest
		if m.file != "" {
			preopen = path.Dir(preopen)
		}
		if !slices.Contains(g.preopens, preopen) {
			g.preopens = append(g.preopens, preopen)
		}
		g.mounts = append(g.mounts, m)
	}
	slices.SortFunc(g.mounts, func(a, b *mount) int { return len(b.Guest) - len(a.Guest) })
	return g, nil
}

func resolveMount(given Mount) (*mount, error) {
	switch {
	case !filepath.IsAbs(given.Host):
		return nil, errors.New("the host path is not absolute")
	case given.Guest == "" || strings.ContainsRune(given.Guest, 0) || slices.Contains(strings.Split(given.Guest, "/"), ".."):
		return nil, errors.New("the guest path must be a plain path such as /data")
	case given.QuotaBytes < 0:
		return nil, errors.New("the quota is negative")
	}
	m := &mount{Mount: given}
	m.Guest, m.QuotaBytes = path.Clean("/"+m.Guest), cmp.Or(m.QuotaBytes, defaultQuota)
	var err error
	if m.dir, err = filepath.EvalSymlinks(m.Host); err != nil {
		return nil, err
	}
	if m.identity, err = os.Stat(m.dir); err != nil || m.identity.IsDir() {
		return m, err
	}
	if m.Guest == "/" {
		return nil, errors.New("a file needs a name in the guest")
	}
	m.dir, m.file = filepath.Dir(m.dir), filepath.Base(m.dir)
	m.identity, err = os.Stat(m.dir)
	return m, err
}

// Writes returns the host path of a writable mount that holds dir or lies in it, or "".
func (g *Grants) Writes(dir string) string {
	for _, m := range g.mounts {
		granted := filepath.Join(m.dir, m.file)
		if m.Write && (holds(granted, dir) || holds(dir, granted)) {
			return m.Host
		}
	}
	return ""
}

// holds compares files and not names, which may differ in case.
func holds(outer, inner string) bool {
	want, err := os.Stat(outer)
	for ; err == nil; inner = filepath.Dir(inner) {
		if have, err := os.Stat(inner); err == nil && os.SameFile(have, want) {
			return true
		}
		if inner == filepath.Dir(inner) {
			break
		}
	}
	return false
}

// open opens the mount's folder. If it has been replaced since it was granted, the new one is
// reached without following any symlink, since a guest with a wider grant may have moved one there.
func (m *mount) open() (*os.Root, error) {
	if root, err := os.OpenRoot(m.dir); err == nil {
		if isFolder(root, m.identity) {
			return root, nil
		}
		_ = root.Close()
	}
	top := filepath.VolumeName(m.dir) + string(filepath.Separator)
	root, err := os.OpenRoot(top)
	for name := range strings.SplitSeq(strings.TrimPrefix(m.dir, top), string(filepath.Separator)) {
		if err != nil {
			break
		}
		root, err = descend(root, name)
	}
	return root, err
}

func descend(parent *os.Root, name string) (*os.Root, error) {
	defer func() { _ = parent.Close() }()
	info, err := parent.Lstat(name)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return nil, fs.ErrPermission
	}
	root, err := parent.OpenRoot(name)
	if err == nil && !isFolder(root, info) {
		_ = root.Close()
		return nil, fs.ErrPermission
	}
	return root, err
}

func isFolder(root *os.Root, want fs.FileInfo) bool {
	have, err := root.Stat(".")
	return err == nil && os.SameFile(have, want)
}

// below returns the rest of a guest path that lies under dir.
func below(dir, p string) (string, bool) {
	rest, ok := strings.CutPrefix(p, strings.TrimSuffix(dir, "/")+"/")
	return rest, ok && rest != ""
}

// place is where a guest path leads. With no mount it is a folder that exists only to hold mounts.
type place struct {
	path  string
	mount *mount
	root  *os.Root
	name  string // within root
}

func (s *System) locate(guestPath string) (place, errno) {
	for _, m := range s.config.Grants.mounts {
		name, inside := below(m.Guest, guestPath)
		switch {
		case guestPath == m.Guest:
			name = cmp.Or(m.file, ".")
		case !inside:
			continue
		case m.file != "":
			return place{}, eNotDir
		}
		root, e := s.root(m)
		return place{guestPath, m, root, name}, e
	}
	if len(s.config.Grants.children(guestPath)) > 0 {
		return place{path: guestPath}, success
	}
	return place{}, eNoEnt
}

func (s *System) root(m *mount) (*os.Root, errno) {
	root := s.roots[m]
	if root == nil {
		var err error
		if root, err = m.open(); err != nil {
			return nil, errnoOf(err)
		}
		s.roots[m] = root
	}
	if m.file != "" {
		// Its neighbours are not granted, so it may not have become a link to one, or a folder.
		if info, err := root.Lstat(m.file); err == nil && info.Mode()&(fs.ModeSymlink|fs.ModeDir) != 0 {
			return nil, eNotCapable
		}
	}
	return root, success
}

// children lists what mounts add to a guest folder.
func (g *Grants) children(dir string) []entry {
	var entries []entry
	for _, m := range g.mounts {
		if rest, ok := below(dir, m.Guest); ok {
			name, _, deeper := strings.Cut(rest, "/")
			if m.file != "" && !deeper {
				entries = append(entries, entry{name, typeRegular})
			} else {
				entries = append(entries, entry{name, typeDirectory})
			}
		}
	}
	return entries
}

func (s *System) writable(m *mount) bool { return m != nil && m.Write && !s.call.ReadOnly }

// spend takes bytes from a mount's quota for this call.
func (s *System) spend(m *mount, bytes int64) errno {
	if bytes > m.QuotaBytes-s.written[m] {
		return eDQuot
	}
	s.written[m] += bytes
	return success
}
