package search

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// Limits of a source. What is past them is reported as Skipped.
const (
	MaxFileBytes   = 4 << 20
	MaxSourceBytes = 64 << 20
	MaxSourceFiles = 50_000
)

// freshFor is how long a folder's listing is believed.
const freshFor = time.Second

// folder follows one source's files.
type folder struct {
	Source
	invalid error
	latest  atomic.Pointer[view]

	turn  chan struct{}    // held while refreshing; a channel, so that a waiter can give up
	files map[string]*file // guarded by turn; outlives a cancelled refresh, so the next resumes
}

// view is a source at one moment. It never changes.
type view struct {
	source   string
	revision int // the same for as long as entries is
	checked  time.Time
	entries  []entry
	skipped  []Skipped
}

type entry struct {
	path string
	doc  *document
}

func (f *folder) current(ctx context.Context, x *Index) (*view, error) {
	if f.invalid != nil {
		return nil, f.invalid
	}
	if v := f.latest.Load(); v != nil && x.now().Sub(v.checked) < freshFor {
		return v, nil
	}
	select {
	case f.turn <- struct{}{}:
		defer func() { <-f.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	old := f.latest.Load()
	if old != nil && x.now().Sub(old.checked) < freshFor {
		return old, nil
	}
	v, err := f.refresh(ctx, x)
	if err != nil {
		return nil, err
	}
	if old != nil {
		if v.revision = old.revision; !slices.Equal(v.entries, old.entries) {
			v.revision++
		}
	}
	v.checked = x.now()
	f.latest.Store(v)
	return v, nil
}

func (f *folder) refresh(ctx context.Context, x *Index) (*view, error) {
	// Opened afresh each time, since the folder itself may have been replaced.
	root, err := os.OpenRoot(f.Dir)
	if err != nil {
		return nil, err
	}
	defer func() { _ = root.Close() }()
	v, seen := &view{source: f.Name}, map[string]bool{}
	skip := func(name string, reason error) error {
		if pe, ok := errors.AsType[*fs.PathError](reason); ok {
			reason = pe.Err
		}
		v.skipped = append(v.skipped, Skipped{f.Name, name, reason.Error()})
		return nil
	}
	var total int
	err = fs.WalkDir(root.FS(), ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case name == ".":
			return err
		case err != nil:
			return skip(name, err)
		case hidden(d.Name()) && d.IsDir():
			return fs.SkipDir
		case hidden(d.Name()) || d.IsDir():
			return nil
		case d.Type()&fs.ModeSymlink != 0 && isFolder(filepath.Join(f.Dir, name)):
			return skip(name, errors.New("a symbolic link to a folder, which is not followed"))
		case !f.includes(name):
			return nil
		case len(seen) == MaxSourceFiles:
			_ = skip(name, fmt.Errorf("this and all later files are past the source's limit of %d files", MaxSourceFiles))
			return fs.SkipAll
		}
		seen[name] = true
		target, info, err := f.resolve(root, name, d)
		if err != nil {
			return skip(name, err)
		}
		if info.Size() <= MaxFileBytes && total+int(info.Size()) > MaxSourceBytes {
			delete(f.files, name)
			return skip(name, fmt.Errorf("past the source's limit of %d bytes", MaxSourceBytes))
		}
		current := f.files[name]
		if current.stale(info) {
			if current, err = load(root, target, current, &x.stemmer); err != nil {
				return err
			}
			f.files[name] = current
		}
		if current.problem != nil {
			return skip(name, current.problem)
		}
		total += len(current.doc.text)
		v.entries = append(v.entries, entry{name, current.doc})
		return nil
	})
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(f.files, func(name string, _ *file) bool { return !seen[name] })
	return v, nil
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func hidden(name string) bool { return strings.HasPrefix(name, ".") }

// resolve returns the path to read for name. The root is what confines the
// read; a link is resolved here so that it cannot lead to a hidden file either.
func (f *folder) resolve(root *os.Root, name string, d fs.DirEntry) (string, fs.FileInfo, error) {
	if d.Type()&fs.ModeSymlink == 0 {
		info, err := d.Info()
		return name, info, err
	}
	dir, err := filepath.Abs(f.Dir)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return "", nil, err
	}
	target, err := filepath.EvalSymlinks(filepath.Join(dir, name))
	if err != nil {
		return "", nil, errors.New("a broken symbolic link")
	}
	if target, err = filepath.Rel(dir, target); err != nil || !filepath.IsLocal(target) {
		return "", nil, errors.New("a symbolic link that leaves the folder")
	}
	for part := range strings.SplitSeq(filepath.ToSlash(target), "/") {
		// Kubernetes mounts each file as a link into a folder whose name starts with two dots.
		if hidden(part) && !strings.HasPrefix(part, "..") {
			return "", nil, errors.New("a symbolic link to a hidden file")
		}
	}
	info, err := root.Lstat(target)
	return target, info, err
}
