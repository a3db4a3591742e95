// Package cache keeps compiled modules on disk, one folder for each.
//
// The folders hold native code, which runs outside any sandbox. So an entry is used only if nobody
// else could have written it, and if its seal still matches: the seal lists each file's checksum
// and its identity on this disk, which a copy, an archive or a cloned repository cannot bring along.
// Whatever goes wrong, the answer is a miss. Entries appear by rename, so processes need no lock.
package cache

import (
	"bytes"
	"cmp"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	sealName    = "seal"
	entryPrefix = "module-"
	stagePrefix = "stage-"
	// abandonedAfter is far longer than any compilation takes.
	abandonedAfter = time.Hour
)

// Cache is a private folder. A nil Cache keeps nothing.
type Cache struct {
	dir      string
	maxBytes int64
}

// Open makes or opens a cache that is pruned to maxBytes. The error says why dir cannot be trusted or used.
func Open(dir string, maxBytes int64) (*Cache, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return nil, err
	}
	if err := makePrivate(dir); err != nil {
		return nil, err
	}
	return &Cache{dir, maxBytes}, nil
}

// Dir is the cache's folder, with symlinks resolved.
func (c *Cache) Dir() string { return c.dir }

func (c *Cache) entry(key string) string { return filepath.Join(c.dir, entryPrefix+key) }

// Get returns the folder of a sound entry. It drops an unsound one.
func (c *Cache) Get(key string) (string, bool) {
	if c == nil {
		return "", false
	}
	dir := c.entry(key)
	if _, err := os.Lstat(dir); err != nil {
		return "", false
	}
	want, err := seal(dir, key)
	var have []byte
	if err == nil {
		have, err = os.ReadFile(filepath.Join(dir, sealName))
	}
	if err != nil || !bytes.Equal(have, want) {
		c.Drop(key)
		return "", false
	}
	_ = os.Chtimes(dir, time.Time{}, time.Now()) // for prune
	return dir, true
}

// Drop removes an entry.
func (c *Cache) Drop(key string) { _ = os.RemoveAll(c.entry(key)) }

// Put makes an entry of the files that fill writes to a new folder. It returns fill's error, or its
// own failure to make the folder. Losing a race to another process is no failure.
func (c *Cache) Put(key string, fill func(dir string) error) error {
	stage, err := os.MkdirTemp(c.dir, stagePrefix)
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(stage) }()
	if err := fill(stage); err != nil {
		return err
	}
	text, err := seal(stage, key)
	if err == nil && os.WriteFile(filepath.Join(stage, sealName), text, 0o600) == nil && os.Rename(stage, c.entry(key)) == nil {
		c.prune()
	}
	return nil
}

func seal(dir, key string) ([]byte, error) {
	text := []byte(key + "\n")
	buf := make([]byte, 256<<10)
	err := filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		identity, err := identify(path)
		switch {
		case err != nil, d.IsDir():
			return err
		case !d.Type().IsRegular():
			return fmt.Errorf("%s is not a regular file", path)
		case path == filepath.Join(dir, sealName):
			return nil
		}
		sum, err := checksum(path, buf)
		text = fmt.Appendf(text, "%q %s %08x\n", path[len(dir):], identity, sum)
		return err
	})
	return text, err
}

func checksum(path string, buf []byte) (uint32, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer func() { _ = file.Close() }()
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	_, err = io.CopyBuffer(sum, struct{ io.Reader }{file}, buf)
	return sum.Sum32(), err
}

// prune removes the entries used longest ago, and what crashed processes left.
func (c *Cache) prune() {
	found, _ := os.ReadDir(c.dir)
	var entries []fs.FileInfo
	for _, d := range found {
		info, err := d.Info()
		switch {
		case err != nil:
		case strings.HasPrefix(d.Name(), entryPrefix):
			entries = append(entries, info)
		case strings.HasPrefix(d.Name(), stagePrefix) && time.Since(info.ModTime()) > abandonedAfter:
			_ = os.RemoveAll(filepath.Join(c.dir, d.Name()))
		}
	}
	slices.SortFunc(entries, func(a, b fs.FileInfo) int {
		return cmp.Or(b.ModTime().Compare(a.ModTime()), strings.Compare(a.Name(), b.Name()))
	})
	var total int64
	for i, info := range entries {
		dir := filepath.Join(c.dir, info.Name())
		if total += size(dir); total > c.maxBytes && i > 0 {
			_ = os.RemoveAll(dir)
		}
	}
}

func size(dir string) (total int64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			total += info.Size()
		}
		return err
	})
	return total
}
