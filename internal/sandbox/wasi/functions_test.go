package wasi

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

type silence struct{}

func (silence) Print(Stream, []byte) error { return nil }

// guest makes WASI calls on a memory of its own. Descriptor 3 is writable, and 4 is not.
type guest struct {
	*testing.T
	system *System
	mem    []byte
	dir    string
}

func newGuest(t *testing.T) *guest {
	g := &guest{T: t, mem: make([]byte, 4096), dir: t.TempDir()}
	for _, name := range []string{"secret", "rw/a", "ro/a"} {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(g.dir, name)), 0o755))
		require.NoError(t, os.WriteFile(filepath.Join(g.dir, name), []byte("0123456789"), 0o644))
	}
	require.NoError(t, os.Symlink("../secret", filepath.Join(g.dir, "rw/out")))
	grants, err := NewGrants([]Mount{
		{Host: filepath.Join(g.dir, "rw"), Guest: "/rw", Write: true, QuotaBytes: 20_000},
		{Host: filepath.Join(g.dir, "ro"), Guest: "/ro"},
	})
	require.NoError(t, err)
	g.system = New(Config{Grants: grants, OpenFiles: 4, Epoch: time.Now(), Args: []string{"a"}})
	g.system.Begin(t.Context(), Call{Console: silence{}})
	t.Cleanup(g.system.End)
	return g
}

func (g *guest) try(name string, args ...uint64) (errno, error) {
	f, ok := Lookup(name)
	require.True(g, ok, name)
	stack := slices.Concat(args, []uint64{0})
	err := f.Call(g.system, g.mem, stack)
	return errno(stack[0]), err
}

func (g *guest) expect(want errno, name string, args ...uint64) {
	g.Helper()
	have, err := g.try(name, args...)
	require.NoError(g, err)
	require.Equal(g, want, have, name)
}

func (g *guest) open(want errno, dir uint64, name string, how, rights uint64) uint64 {
	g.Helper()
	g.expect(want, "path_open", dir, 0, 100, uint64(copy(g.mem[100:], name)), how, rights, 0, 0, 0)
	return uint64(le.Uint32(g.mem))
}

func TestAllOfPreview1IsOffered(t *testing.T) { require.Len(t, functions, 46) }

func TestOpenFlags(t *testing.T) {
	const create, directory, exclusive, truncate = 1, 2, 4, 8
	g := newGuest(t)
	g.open(eExist, 3, "a", create|exclusive, rightWrite)
	g.open(eNotDir, 3, "a", directory, rightRead)
	g.open(eIsDir, 3, ".", 0, rightWrite)
	g.open(eLoop, 3, "out", 0, rightRead)
	g.open(eNoEnt, 3, "missing", 0, rightRead)
	g.open(eROFS, 4, "a", truncate, rightRead)
	g.open(eROFS, 4, "new", create, rightRead)
	g.open(eNotCapable, 4, "../rw/a", 0, rightRead)
	g.open(eNotDir, 1, "a", 0, rightRead)
	g.open(eBadF, 99, "a", 0, rightRead)
}

func TestDescriptors(t *testing.T) {
	g := newGuest(t)
	fd := g.open(success, 3, "a", 0, rightRead|rightWrite)
	g.expect(success, "fd_seek", fd, 1<<64-4, 2, 0)
	g.expect(eInval, "fd_seek", fd, 1<<64-7, 1, 0)
	le.PutUint64(g.mem[8:], 2<<32|200) // one buffer of two bytes
	g.expect(success, "fd_read", fd, 8, 1, 0)
	require.Equal(t, "67", string(g.mem[200:202]))
	g.expect(success, "fd_pwrite", fd, 8, 1, 0, 0)
	g.expect(success, "fd_tell", fd, 0)
	require.EqualValues(t, 8, le.Uint64(g.mem))

	g.expect(success, "fd_fdstat_set_flags", fd, flagAppend)
	g.expect(success, "fd_renumber", fd, 1)
	g.expect(success, "fd_write", 1, 8, 1, 0)
	g.expect(eBadF, "fd_write", fd, 8, 1, 0)
	g.expect(success, "fd_allocate", 1, 0, 5)
	g.expect(eDQuot, "fd_allocate", 1, 0, 30_000)
	content, err := os.ReadFile(filepath.Join(g.dir, "rw/a"))
	require.NoError(t, err)
	require.Equal(t, "672345678967", string(content))

	reading := g.open(success, 3, "a", 0, rightRead)
	g.expect(eBadF, "fd_write", reading, 8, 1, 0)
	g.expect(eBadF, "fd_filestat_set_size", reading, 0)
	g.expect(eSPipe, "fd_seek", 0, 0, 0, 0)
}

// rampage makes calls with arguments that are often meaningful, and checks that the grants held.
func rampage(t *testing.T, seed uint64, calls int) {
	g, random := newGuest(t), rand.New(rand.NewPCG(seed, 3))
	names := slices.Sorted(maps.Keys(functions))
	paths := []string{"a", "b", "out", ".", "..", "../secret", "../ro/a", "/secret", "d", "d/e", "d/../../secret", "out/.."}
	numbers := []uint64{0, 1, 2, 3, 4, 5, 6, 8, 9, 66, 4095, 4096, 19_000, 1 << 31, 1<<32 - 1, 1<<63 - 1, 1<<64 - 1}
	pathArgs := map[string][]int{
		"path_open": {2}, "path_filestat_get": {2}, "path_filestat_set_times": {2}, "path_rename": {1, 4},
		"path_create_directory": {1}, "path_remove_directory": {1}, "path_unlink_file": {1}, "path_readlink": {1},
	}
	for range calls {
		name := names[random.IntN(len(names))]
		if random.IntN(5) == 0 {
			name = "path_open"
		}
		args := make([]uint64, len(functions[name].params)+1)
		for i := range args {
			args[i] = numbers[random.IntN(1+random.IntN(len(numbers)))]
		}
		args[0] = 3 + random.Uint64N(5)
		if name == "poll_oneoff" || (name == "fd_close" || name == "fd_renumber") && (args[0] < 5 || args[1] < 5) {
			continue // one may sleep, and the others would leave no folder to work in
		}
		le.PutUint64(g.mem[8:], 1000<<32|2000)
		for _, at := range pathArgs[name] {
			args[at] = uint64(100 * at)
			args[at+1] = uint64(copy(g.mem[args[at]:], paths[random.IntN(len(paths))]))
		}
		_, err := g.try(name, args...)
		if _, exited := errors.AsType[Exit](err); err != nil && !exited {
			require.ErrorIs(t, err, ErrBadPointer, name)
		}
	}
	var outside []string
	var inside int64
	require.NoError(t, filepath.Walk(g.dir, func(path string, info os.FileInfo, err error) error {
		if holds(filepath.Join(g.dir, "rw"), filepath.Dir(path)) {
			if info.Mode().IsRegular() {
				inside += info.Size()
			}
		} else if content, err := os.ReadFile(path); err == nil && time.Since(info.ModTime()) < time.Hour {
			outside = append(outside, filepath.ToSlash(path[len(g.dir):])+" "+string(content))
		}
		return err
	}))
	require.Equal(t, []string{"/ro/a 0123456789", "/secret 0123456789"}, outside)
	require.LessOrEqual(t, inside, int64(20_010))
}

func TestNoSequenceOfCallsBreaksTheGrants(t *testing.T) {
	for seed := range uint64(20) {
		rampage(t, seed, 2000)
	}
}

func FuzzCalls(f *testing.F) {
	f.Add(uint64(1000))
	f.Fuzz(func(t *testing.T, seed uint64) { rampage(t, seed, 500) })
}

func TestPollWaitsForTheEarliestClock(t *testing.T) {
	g := newGuest(t)
	for i, wait := range []time.Duration{time.Hour, 5 * time.Millisecond} {
		le.PutUint64(g.mem[i*subscriptionSize:], uint64(10+i))
		le.PutUint64(g.mem[i*subscriptionSize+24:], uint64(wait))
	}
	start := time.Now()
	g.expect(success, "poll_oneoff", 0, 200, 2, 300)
	require.GreaterOrEqual(t, time.Since(start), 5*time.Millisecond)
	require.Equal(t, []uint64{1, 11}, []uint64{le.Uint64(g.mem[300:]), le.Uint64(g.mem[200:])})

	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	g.system.Begin(ctx, Call{})
	_, err := g.try("poll_oneoff", 0, 200, 1, 300)
	require.ErrorIs(t, err, context.DeadlineExceeded)
}
