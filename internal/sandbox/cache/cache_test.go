//go:build unix

package cache

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func filled(t *testing.T, maxBytes int64, keys ...string) *Cache {
	c, err := Open(filepath.Join(t.TempDir(), "cache"), maxBytes)
	require.NoError(t, err)
	for _, key := range keys {
		put(t, c, key)
	}
	return c
}

func put(t *testing.T, c *Cache, key string) {
	require.NoError(t, c.Put(key, func(dir string) error { return os.WriteFile(filepath.Join(dir, "code"), make([]byte, 1000), 0o600) }))
}

func has(c *Cache, key string) bool {
	_, ok := c.Get(key)
	return ok
}

func TestAnEntryThatWasTouchedIsDropped(t *testing.T) {
	cases := map[string]func(dir string) error{
		"changed":         func(dir string) error { return os.WriteFile(dir+"/code", append(make([]byte, 999), 1), 0o600) },
		"cut short":       func(dir string) error { return os.Truncate(dir+"/code", 10) },
		"a file added":    func(dir string) error { return os.WriteFile(dir+"/more", nil, 0o600) },
		"a file removed":  func(dir string) error { return os.Remove(dir + "/code") },
		"no seal":         func(dir string) error { return os.Remove(dir + "/seal") },
		"open to others":  func(dir string) error { return os.Chmod(dir, 0o777) },
		"another's entry": func(dir string) error { return errors.Join(os.RemoveAll(dir), os.Rename(dir+"2", dir)) },
		"a symlink":       func(dir string) error { return errors.Join(os.Rename(dir, dir+"3"), os.Symlink(dir+"3", dir)) },
		"brought from elsewhere": func(dir string) error {
			return errors.Join(os.Rename(dir, dir+"3"), os.CopyFS(dir, os.DirFS(dir+"3")))
		},
	}
	if os.Geteuid() == 0 {
		cases["another user's"] = func(dir string) error { return os.Chown(dir, 12345, 12345) }
	}
	for name, touch := range cases {
		c := filled(t, 1<<20, "k", "k2")
		dir, ok := c.Get("k")
		require.True(t, ok)
		require.NoError(t, touch(dir))
		require.False(t, has(c, "k"), name)
		put(t, c, "k")
		require.True(t, has(c, "k"), name)
	}
}

func TestTheFolderIsPrivate(t *testing.T) {
	parent := t.TempDir()
	dir := filepath.Join(parent, "cache")
	require.NoError(t, os.Mkdir(dir, 0o755))
	_, err := Open(dir, 1)
	require.NoError(t, err)
	info, err := os.Stat(dir)
	require.NoError(t, err)
	require.EqualValues(t, 0o700, info.Mode().Perm())

	require.NoError(t, os.Chmod(parent, 0o777))
	_, err = Open(dir, 1)
	require.ErrorContains(t, err, "another user can write to")
	require.NoError(t, os.Chmod(parent, 0o777|os.ModeSticky))
	_, err = Open(dir, 1)
	require.NoError(t, err)

	if os.Geteuid() == 0 {
		require.NoError(t, os.Chown(dir, 12345, 12345))
		_, err = Open(dir, 1)
		require.ErrorContains(t, err, "belongs to another user")
	}
}

func TestAFailedFillLeavesNothing(t *testing.T) {
	c, failure := filled(t, 1<<20), errors.New("no")
	require.ErrorIs(t, c.Put("k", func(string) error { return failure }), failure)
	entries, err := os.ReadDir(c.Dir())
	require.NoError(t, err)
	require.Empty(t, entries)
}

func TestPruningKeepsWhatWasUsedLast(t *testing.T) {
	c := filled(t, 2500, "used", "unused")
	abandoned, own := filepath.Join(c.Dir(), stagePrefix+"1"), filepath.Join(c.Dir(), "notes")
	for _, dir := range []string{c.entry("used"), c.entry("unused"), abandoned, own} {
		require.NoError(t, os.MkdirAll(dir, 0o700))
		require.NoError(t, os.Chtimes(dir, time.Time{}, time.Now().Add(-2*time.Hour)))
	}
	require.True(t, has(c, "used"))
	put(t, c, "new")
	require.Equal(t, []bool{true, true, false}, []bool{has(c, "new"), has(c, "used"), has(c, "unused")})
	require.NoDirExists(t, abandoned)
	require.DirExists(t, own)
}
