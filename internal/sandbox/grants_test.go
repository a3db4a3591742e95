package sandbox

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

// folder makes files, and symlinks where the content starts with "-> ".
func folder(t testing.TB, files map[string]string) string {
	dir := t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		if target, ok := strings.CutPrefix(content, "-> "); ok {
			require.NoError(t, os.Symlink(strings.ReplaceAll(target, "$DIR", dir), path))
		} else {
			require.NoError(t, os.WriteFile(path, []byte(content), 0o644))
		}
	}
	return dir
}

// survey describes everything in a folder, to show that nothing has changed.
func survey(t testing.TB, dir string) (lines []string) {
	require.NoError(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		content, _ := os.ReadFile(path)
		lines = append(lines, fmt.Sprint(path, info.Mode(), info.ModTime(), string(content)))
		return err
	}))
	return lines
}

func (r rig) refused(p *Plugin, call Call, reason string) {
	r.Helper()
	lines := strings.Split(r.call(p, call), "\n")
	require.Regexp(r, "^error: .*(?i:"+reason+")", lines[len(lines)-1], "%s", call.Request)
}

func TestNothingIsGrantedByDefault(t *testing.T) {
	dir := folder(t, map[string]string{"a.txt": "host"})
	onEngines(t, func(t *testing.T, r rig) {
		p := r.probe(Spec{})
		for _, line := range []string{"read " + filepath.Join(dir, "a.txt"), "read grants_test.go", "list /", "list ."} {
			r.refused(p, script(line), "")
		}
		require.Empty(t, r.ask(p, "env"))
	})
}

func TestFilesAreReadLive(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := filepath.Join(folder(t, map[string]string{"d/a.txt": "one", "d/sub/b.txt": "deep", "d/link": "-> sub/b.txt"}), "d")
		p := r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data"}}})
		require.Equal(t, "one\ndeep\none\nsub/b.txt\na.txt link sub/",
			r.ask(p, "read /data/a.txt", "read /data/link", "read /data/sub/../a.txt", "readlink /data/link", "list /data"))
		require.NoError(t, os.WriteFile(filepath.Join(dir, "a.txt"), []byte("two"), 0o644))
		require.Equal(t, "two", r.ask(p, "read /data/a.txt"))

		require.NoError(t, os.Rename(dir, dir+".old"))
		r.refused(p, script("read /data/a.txt"), "no such file")
		require.NoError(t, os.Rename(folder(t, map[string]string{"a.txt": "three"}), dir))
		require.Equal(t, "three", r.ask(p, "read /data/a.txt"), "the folder itself may be replaced")
	})
}

func TestALargeFolderIsListedWhole(t *testing.T) {
	files := map[string]string{}
	for i := range 1500 {
		files[fmt.Sprintf("file-%04d", i)] = ""
	}
	dir := folder(t, files)
	onEngines(t, func(t *testing.T, r rig) {
		names := strings.Fields(r.ask(r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data"}}}), "list /data"))
		require.Len(t, names, 1500)
		require.Equal(t, "file-1499", names[1499])
	})
}

func TestAGuestCannotLeaveAMount(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := folder(t, map[string]string{
			"outside/secret": "secret", "inside/a.txt": "a", "inside/relative": "-> ../outside/secret", "inside/absolute": "-> $DIR/outside/secret",
			"inside/up": "-> ..", "inside/sub/chain": "-> ../relative", "inside/dangling": "-> ../outside/new", "inside/loop": "-> loop",
		})
		before := survey(t, dir)
		p := r.probe(Spec{Mounts: []Mount{{Host: filepath.Join(dir, "inside"), Guest: "/data", Write: true}}})
		for _, path := range []string{"../outside/secret", "relative", "absolute", "up/outside/secret", "sub/chain", "dangling", "loop"} {
			for _, op := range []string{"read", "stat", "list", "write", "append", "poke", "truncate", "touch", "mkdir"} {
				r.refused(p, script(op+" /data/"+path+" 1"), "")
			}
		}
		for _, line := range []string{
			"list /data/up", "remove /data/up/outside/secret", "rename /data/a.txt /data/up/a.txt", "rename /data/up/outside/secret /data/mine",
			"readlink /data/absolute", "readlink /data/relative", "symlink ../outside /data/new", "link /data/a.txt /data/new", "remove /data",
		} {
			r.refused(p, script(line), "")
		}
		require.Equal(t, before, survey(t, dir))
	})
}

// A language's library tidies paths before the host sees them, so this guest passes them as they are.
func TestRawPathsCannotLeaveAMount(t *testing.T) {
	guest := wasmtest.Plugin(`i32.const 16 i32.const 9000 call $read drop i32.const 0
		i32.const 3 i32.const 1 i32.const 16 local.get 0 i32.const 0 i64.const 2 i64.const 0 i32.const 0 i32.const 8 call $path_open
		i32.store i32.const 0 i32.const 4 call $reply`).WASI("path_open", "iiiiiIIii:i")
	dir := folder(t, map[string]string{"secret": "secret", "inside/sub/a.txt": "a", "inside/out": "-> ../secret"})
	const success, invalid, tooLong, noEntry, notCapable = 0, 28, 37, 44, 76
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{Mounts: []Mount{{Host: filepath.Join(dir, "inside"), Guest: "/data"}}})
		for path, want := range map[string]uint32{
			"sub/a.txt": success, "sub//./../sub/a.txt": success, ".": success, "": noEntry, "sub/a.txt\x00": invalid, strings.Repeat("a/", 4000): tooLong,
			"..": notCapable, "../secret": notCapable, "sub/../../secret": notCapable, "../inside/sub/a.txt": notCapable,
			"out": notCapable, filepath.ToSlash(filepath.Join(dir, "secret")): notCapable,
		} {
			require.Equal(t, words(want), r.ask(p, path), "%.40q", path)
		}
	})
}

func TestAMountCannotBeSwappedForASymlink(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := folder(t, map[string]string{"outside/a.txt": "secret", "work/docs/a.txt": "a", "work/link": "-> ../outside"})
		p := r.probe(Spec{Mounts: []Mount{
			{Host: filepath.Join(dir, "work"), Guest: "/work", Write: true},
			{Host: filepath.Join(dir, "work/docs"), Guest: "/docs"},
		}})
		require.Equal(t, "ok\nok", r.ask(p, "rename /work/docs /work/old", "rename /work/link /work/docs"))
		r.refused(p, script("read /docs/a.txt"), "permission denied")
	})
}

var changes = []string{
	"write /data/a.txt x", "write /data/new x", "append /data/a.txt x", "poke /data/a.txt 0", "truncate /data/a.txt 0", "touch /data/a.txt 5",
	"mkdir /data/new", "remove /data/a.txt", "rename /data/a.txt /data/new", "hold /data/a.txt",
}

func TestMountsAreReadOnlyUnlessStated(t *testing.T) {
	dir := folder(t, map[string]string{"a.txt": "one"})
	before := survey(t, dir)
	onEngines(t, func(t *testing.T, r rig) {
		plain := r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data"}}})
		writable := r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data", Write: true}}})
		nested := r.probe(Spec{Mounts: []Mount{{Host: t.TempDir(), Guest: "/", Write: true}, {Host: dir, Guest: "/data"}}})
		for _, line := range changes {
			r.refused(plain, script(line), "read-only")
			r.refused(nested, script(line), "read-only")
			r.refused(writable, Call{Request: []byte(line), ReadOnly: true}, "read-only")
		}
		require.Equal(t, before, survey(t, dir))
	})
}

func TestReadOnlyReachesAFileHeldFromAnEarlierCall(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := folder(t, map[string]string{"a.txt": "...."})
		p := r.probe(Spec{Instance: PerRun, Mounts: []Mount{{Host: dir, Guest: "/data", Write: true}}})
		require.Equal(t, "ok\nok", r.call(p, Call{Key: "run", Request: []byte("hold /data/a.txt\nwrite-held a")}))
		r.refused(p, Call{Key: "run", Request: []byte("write-held b"), ReadOnly: true}, "read-only")
		require.Equal(t, "ok\nac..", r.call(p, Call{Key: "run", Request: []byte("write-held c\nread /data/a.txt")}))
	})
}

func TestAWritableMount(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := t.TempDir()
		p := r.command(Spec{Mounts: []Mount{{Host: dir, Guest: "/data", Write: true}, {Host: t.TempDir(), Guest: "/other", Write: true}}})
		require.Equal(t, strings.Repeat("ok\n", 8)+"5 1000\nb.txt", r.ask(p,
			"mkdir /data/x/y", "write /data/a.txt abcdef", "write /data/a.txt abc", "append /data/a.txt def", "truncate /data/a.txt 5",
			"rename /data/a.txt /data/x/b.txt", "remove /data/x/y", "touch /data/x/b.txt 1000", "stat /data/x/b.txt", "list /data/x"))
		content, err := os.ReadFile(filepath.Join(dir, "x", "b.txt"))
		require.NoError(t, err)
		require.Equal(t, "abcde", string(content))
		r.refused(p, script("remove /data/x"), "not empty")
		r.refused(p, script("write /data/x 1"), "is a directory")
		r.refused(p, script("rename /data/x /other/x"), "cross-device")
	})
}

func TestTheWriteQuota(t *testing.T) {
	cases := map[string][]string{
		"one write":       {"fill /data/a 10001"},
		"several writes":  {"fill /data/a 6000", "fill /data/a 6000"},
		"appends":         {"fill /data/a 10000", "append /data/a x"},
		"a sparse write":  {"poke /data/a 1000000000000"},
		"truncating up":   {"truncate /data/a 10001"},
		"empty files":     {"fill /data/b 0", "fill /data/c 0", "fill /data/d 0"},
		"empty folders":   {"mkdir /data/b/c/d"},
		"removing first":  {"fill /data/b 3000", "remove /data/b", "fill /data/a 3000"},
		"the last offset": {"poke /data/a 9223372036854775806"},
	}
	onEngines(t, func(t *testing.T, r rig) {
		for name, lines := range cases {
			dir := folder(t, map[string]string{"a": ""})
			p := r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data", Write: true, QuotaBytes: 10_000}}})
			r.refused(p, script(lines...), "quota")
			info, err := os.Stat(filepath.Join(dir, "a"))
			require.NoError(t, err)
			require.LessOrEqual(t, info.Size(), int64(10_000), name)
			require.Equal(t, "ok", r.ask(p, "fill /data/a 10000"), "each call has the whole quota")
		}
	})
}

func TestSingleFiles(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := folder(t, map[string]string{"config.json": "config", "state": "old", "neighbour": "secret"})
		p := r.probe(Spec{Mounts: []Mount{
			{Host: filepath.Join(dir, "config.json"), Guest: "/etc/app.json"},
			{Host: filepath.Join(dir, "state"), Guest: "/etc/state", Write: true},
		}})
		require.Equal(t, "config\napp.json state\nok\nnew", r.ask(p, "read /etc/app.json", "list /etc", "write /etc/state new", "read /etc/state"))
		for _, line := range []string{
			"read /etc/neighbour", "read /etc/config.json", "read /etc/app.json/../neighbour", "list /etc/app.json", "write /etc/app.json x",
			"write /etc/new x", "mkdir /etc/new", "remove /etc/state", "rename /etc/state /etc/neighbour", "touch /etc 5",
		} {
			r.refused(p, script(line), "")
		}

		// Editors save by renaming a new file over the old one.
		replacement := folder(t, map[string]string{"saved": "edited", "link": "-> neighbour"})
		require.NoError(t, os.Rename(filepath.Join(replacement, "saved"), filepath.Join(dir, "config.json")))
		require.Equal(t, "edited", r.ask(p, "read /etc/app.json"))
		require.NoError(t, os.Rename(filepath.Join(replacement, "link"), filepath.Join(dir, "config.json")))
		r.refused(p, script("read /etc/app.json"), "capabilities")
	})
}

func TestOpenFilesAreBounded(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := folder(t, map[string]string{"a": ""})
		p := r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data", Write: true}}, Limits: Limits{OpenFiles: 2}})
		require.Equal(t, "\n\nok\nok", r.ask(p, "read /data/a", "read /data/a", "hold /data/a", "hold /data/a"))
		r.refused(p, script("hold /data/a", "hold /data/a", "hold /data/a"), "too many open files")
	})
}
