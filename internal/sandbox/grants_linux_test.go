package sandbox

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestPipesEndAtTheDeadline(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := t.TempDir()
		require.NoError(t, unix.Mkfifo(filepath.Join(dir, "pipe"), 0o600))
		mounts := []Mount{{Host: dir, Guest: "/data", Write: true}}
		p := r.probe(Spec{Mounts: mounts})
		require.Empty(t, r.ask(p, "read /data/pipe"), "opening does not wait for a writer")
		r.refused(p, script("write /data/pipe x"), "no such device")
		r.refused(p, script("list /data/pipe"), "not a directory")

		other, err := os.OpenFile(filepath.Join(dir, "pipe"), os.O_RDWR, 0)
		require.NoError(t, err)
		defer func() { require.NoError(t, other.Close()) }()
		brief := r.probe(Spec{Mounts: mounts, Limits: Limits{Timeout: 100 * time.Millisecond}})
		r.fails(brief, script("read /data/pipe"), KindTimeout)
		r.fails(brief, script("fill /data/pipe 4000000"), KindTimeout)
	})
}

func TestOtherSpecialFilesDoNotOpen(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := t.TempDir()
		require.NoError(t, unix.Mknod(filepath.Join(dir, "socket"), unix.S_IFSOCK|0o600, 0))
		r.refused(r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data"}}}), script("read /data/socket"), "capabilities")
	})
}

func TestNoDescriptorOutlastsItsUse(t *testing.T) {
	open := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		require.NoError(t, err)
		return len(entries)
	}
	onEngines(t, func(t *testing.T, r rig) {
		spec := Spec{Mounts: []Mount{{Host: folder(t, map[string]string{"a": ""}), Guest: "/data", Write: true}}}
		r.ask(r.probe(spec), "hold /data/a")
		before := open()
		p := r.probe(spec)
		r.ask(p, "hold /data/a", "list /data")
		r.fails(p, script("hold /data/a", "allocate 100000000"), KindMemory)
		require.NoError(t, p.Close())
		require.Equal(t, before, open())
	})
}
