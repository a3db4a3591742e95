package ledger

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/lamina-run/lamina/internal/store"
)

const (
	writerDirEnv   = "LEDGER_TEST_WRITER_DIR"
	runsPerProcess = 200
	recordsPerRun  = 9
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(writerDirEnv); dir != "" {
		if err := writerProcess(context.Background(), dir); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	m.Run()
}

// writerProcess starts when its input closes, and prints each acknowledged run's id.
func writerProcess(ctx context.Context, dir string) error {
	if _, err := io.Copy(io.Discard, os.Stdin); err != nil {
		return err
	}
	s, err := store.Open(ctx, dir)
	if err != nil {
		return err
	}
	l, err := Open(ctx, s)
	if err != nil {
		return err
	}
	var g errgroup.Group
	g.SetLimit(4)
	for i := range runsPerProcess {
		g.Go(func() error {
			run := testRun(fmt.Sprint(os.Getpid(), "-", i))
			if err := l.Append(ctx, run, testRecords(run, recordsPerRun)); err != nil {
				return err
			}
			fmt.Println(run.ID)
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return s.Close()
}

func TestProcessesShareANewLedgerAndSurviveAKill(t *testing.T) {
	const processes, victims = 5, 2
	dir := filepath.Join(t.TempDir(), ".lamina")
	acknowledged := make([][]string, processes)
	var starts []io.Closer
	var g errgroup.Group
	for i := range processes {
		cmd := exec.CommandContext(t.Context(), os.Args[0])
		cmd.Env, cmd.Stderr = append(os.Environ(), writerDirEnv+"="+dir), os.Stderr
		stdin, err := cmd.StdinPipe()
		require.NoError(t, err)
		stdout, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		starts = append(starts, stdin)
		g.Go(func() error {
			for lines := bufio.NewScanner(stdout); lines.Scan(); {
				if acknowledged[i] = append(acknowledged[i], lines.Text()); i < victims && len(acknowledged[i]) == 10*(i+1) {
					_ = cmd.Process.Kill() // It may have finished.
				}
			}
			if err := cmd.Wait(); i >= victims {
				return err
			}
			return nil
		})
	}
	for _, start := range starts {
		require.NoError(t, start.Close())
	}
	require.NoError(t, g.Wait())

	f := openAt(t, dir)
	report := f.verified()
	assert.Equal(t, report.Runs*recordsPerRun, report.Records, "no run is partly written")
	for i, ids := range acknowledged {
		if assert.GreaterOrEqual(t, len(ids), 10); i >= victims {
			assert.Len(t, ids, runsPerProcess)
		}
		for _, id := range ids {
			records, err := f.Records(t.Context(), id)
			require.NoError(t, err)
			require.Len(t, records, recordsPerRun, id)
		}
	}
	assert.Equal(t, report.Runs+1, f.add("after").verified().Runs)
}
