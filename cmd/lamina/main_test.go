//go:build unix

package main

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// asCommand makes the test binary act as lamina itself.
const asCommand = "LAMINA_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	m.Run()
}

func TestABatchThatIsCutShortLeavesEveryRunWhole(t *testing.T) {
	for name, cut := range map[string]func(*exec.Cmd, io.ReadCloser) error{
		"stdout closes": func(_ *exec.Cmd, stdout io.ReadCloser) error { return stdout.Close() },
		"interrupt": func(cmd *exec.Cmd, stdout io.ReadCloser) error {
			err := cmd.Process.Signal(os.Interrupt)
			_, _ = io.Copy(io.Discard, stdout)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := ht.Files{
				"lamina.yaml": "principals: {local: {tools: [write]}}\ntools: {write: {ref: 'wasm:t.wasm'}}",
				"t.wasm":      string(wasmtest.Replying("@p>done:tool{res:1|schema:TC}[mid:000000000001,seq:1,ts:1]").Bytes()),
				"tasks":       strings.Repeat(ht.Task("write", "{}")+"\n", 5000),
			}.Write(t, t.TempDir())
			lamina := func(args ...string) *exec.Cmd {
				cmd := exec.CommandContext(t.Context(), os.Args[0], args...)
				cmd.Dir, cmd.Env = dir, append(os.Environ(), asCommand+"=1")
				return cmd
			}
			run := lamina("run", "tasks", "--parallel", "16")
			stdout, err := run.StdoutPipe()
			require.NoError(t, err)
			require.NoError(t, run.Start())
			_, err = bufio.NewReader(stdout).ReadString('\n')
			require.NoError(t, err)
			require.NoError(t, cut(run, stdout))
			require.EqualError(t, run.Wait(), "exit status 1")

			report, err := lamina("ledger", "verify").Output()
			require.NoError(t, err)
			require.NotContains(t, string(report), "no summary")
			require.NotContains(t, string(report), "in 5000 runs")
		})
	}
}
