//go:build toolchains

package sandbox

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

// This needs clang with wasi-libc, and a rustc (or $RUSTC) with the standard library for WASI.
func TestCommandsInOtherLanguages(t *testing.T) {
	compilers := map[string]func(*testing.T) []string{
		"tally.c": func(*testing.T) []string { return []string{"clang", "--target=wasm32-wasi", "-O2"} },
		"tally.rs": func(t *testing.T) []string {
			rustc := cmp.Or(os.Getenv("RUSTC"), "rustc")
			targets, err := exec.Command(rustc, "--print", "target-list").Output()
			require.NoError(t, err)
			if strings.Contains(string(targets), "wasm32-wasip1") {
				return []string{rustc, "-O", "--target=wasm32-wasip1"}
			}
			return []string{rustc, "-O", "--target=wasm32-wasi"}
		},
	}
	for source, compiler := range compilers {
		t.Run(source, func(t *testing.T) {
			out := filepath.Join(t.TempDir(), "tally.wasm")
			args := append(compiler(t), "-o", out, filepath.Join(wasmtest.Root(t), "testdata/guests/sandbox/tally", source))
			text, err := exec.Command(args[0], args[1:]...).CombinedOutput()
			require.NoError(t, err, "%s", text)
			bin, err := os.ReadFile(out)
			require.NoError(t, err)
			onEngines(t, func(t *testing.T, r rig) {
				dir := folder(t, map[string]string{"secret": "secret", "data/a": "", "data/b": ""})
				p := r.loadOn(r.host(Options{}), bin, Spec{
					Format: FormatWASI, Args: []string{"/data"}, Env: map[string]string{"WHO": "guest"},
					Mounts: []Mount{{Host: filepath.Join(dir, "data"), Guest: "/data", Write: true}},
				})
				require.Equal(t, "guest 100003 end 3 confined\n", r.ask(p, strings.Repeat("x", 100_000)+"end"))
				require.Equal(t, "guest 4 cde 3 confined\n", r.ask(p, "bcde"))

				log := transcript{}
				require.EqualValues(t, 1, r.failure(p, Call{ReadOnly: true, Log: log.log}, KindExit).ExitCode)
				require.Contains(t, log["stderr"], "Read-only file system")
			})
		})
	}
}
