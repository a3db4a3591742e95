// Package cli is the lamina command: its flags and its printing.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/internal/workspace"
)

// The exit statuses.
const (
	exitOK      = 0
	exitFailed  = 1
	exitUsage   = 2
	exitWaiting = 3
)

// app is one invocation of the command.
type app struct {
	dir            string
	stdin          io.Reader
	stdout, stderr io.Writer
	// status is the exit status of a command that returns no error.
	status int
}

// Main runs the command and returns its exit status.
func Main(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{stdin: stdin, stdout: stdout, stderr: stderr}
	root := &cobra.Command{
		Use:   "lamina",
		Short: "Run an AI agent's work through control layers, with sandboxed tools and a verifiable trace",
		Long: `Lamina runs an AI agent's work through a stack of control layers. Any layer or
tool can be a WebAssembly module that you do not trust.

Exit status: 0 a result, 1 an error, 2 bad usage or configuration, 3 waiting for a person.`,
		SilenceUsage: true, SilenceErrors: true,
	}
	root.PersistentFlags().StringVarP(&a.dir, "dir", "C", ".", "the workspace's `folder`")
	root.AddCommand(a.initCommand(), a.validateCommand(), a.explainCommand(), a.runCommand(), a.callCommand(), a.traceCommand(), a.ledgerCommand(), a.pluginCommand())
	root.SetFlagErrorFunc(func(c *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, c.CommandPath())
	})
	root.SetArgs(append([]string{}, args...))
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	if err := root.ExecuteContext(ctx); err != nil {
		switch {
		case errors.Is(err, syscall.EPIPE):
			return exitFailed // Whoever was reading has left, as head does.
		case errors.Is(err, context.Canceled):
			err = a.failed(errors.New("interrupted"))
		}
		if a.complain(err); a.status != exitFailed {
			return exitUsage
		}
	}
	return a.status
}

// failed marks err as the failure of work that was asked for correctly.
func (a *app) failed(err error) error {
	if err != nil {
		a.status = exitFailed
	}
	return err
}

func (a *app) complain(err error) {
	lines := strings.Split(strings.TrimSpace(err.Error()), "\n")
	for i, line := range lines {
		lines[i] = textfile.Printable(strings.ReplaceAll(line, "\t", "    "))
	}
	if len(lines) == 1 {
		lines[0] = "lamina: " + lines[0]
	}
	fmt.Fprintln(a.stderr, strings.Join(lines, "\n"))
}

// group is a command that only holds others. Unlike cobra's own, it refuses an unknown one.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	c := &cobra.Command{Use: use, Short: short, SuggestionsMinimumDistance: 2, RunE: func(c *cobra.Command, args []string) error {
		if len(args) == 0 {
			return c.Help()
		}
		hint := "see `" + c.CommandPath() + " --help`"
		if near := c.SuggestionsFor(args[0]); len(near) > 0 {
			hint = fmt.Sprintf("did you mean %q?", near[0])
		}
		return fmt.Errorf("unknown command %q for %q; %s", args[0], c.CommandPath(), hint)
	}}
	c.AddCommand(commands...)
	return c
}

// withWorkspace opens the workspace for the length of use.
func (a *app) withWorkspace(ctx context.Context, opts host.Options, use func(*host.Host, *workspace.Generation) error) (err error) {
	h, err := host.Open(ctx, a.dir, opts)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, h.Close()) }()
	gen, release, err := h.Acquire()
	if err != nil {
		return err
	}
	defer release()
	return use(h, gen)
}
