package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/engine"
	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/ingress"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/internal/workspace"
)

// selection is the principal and the stack that a command acts on.
type selection struct{ principal, stack string }

func (s *selection) flags(c *cobra.Command) {
	c.Flags().StringVar(&s.principal, "as", "local", "the `principal` to act for")
	c.Flags().StringVar(&s.stack, "stack", "", "the `stack`: its id, or the path of a stack file")
}

func (s *selection) options() host.Options {
	var opts host.Options
	if workspace.IsStackFile(s.stack) {
		opts.Workspace.StackFile = s.stack
	}
	return opts
}

// chosen returns nil when no stack was asked for.
func (s *selection) chosen(gen *workspace.Generation) (*stack.Stack, error) {
	switch {
	case gen.Extra != nil:
		return gen.Stack(gen.Extra.ID)
	case s.stack != "":
		return gen.Stack(s.stack)
	}
	return nil, nil
}

// runFlags are those that run and call share.
type runFlags struct {
	selection
	bypass   []string
	timeline bool
	parallel int
}

func (f *runFlags) flags(c *cobra.Command) {
	f.selection.flags(c)
	c.Flags().StringSliceVar(&f.bypass, "bypass", nil, "ask to skip these `layers`, if the stack's bypass policy allows")
	c.Flags().BoolVar(&f.timeline, "trace", false, "print each run's timeline on stderr")
}

type tasks = iter.Seq2[*ingress.Task, error]

func one(task *ingress.Task, err error) tasks {
	return func(yield func(*ingress.Task, error) bool) { yield(task, err) }
}

const maxParallel = 1024

func (a *app) runCommand() *cobra.Command {
	var f runFlags
	var intent, payload string
	var text bool
	c := &cobra.Command{
		Use:   "run [FILE|-]",
		Short: "Run a task, or a batch with one on each line",
		Long: `Run AEE tasks, plain JSON events or text, and print one envelope for each, in order.
A malformed line gets an error envelope and does not stop the others.`,
		Example: `  lamina run --intent ops.backup.status.check --payload '{"cluster":"node.lan"}'
  lamina run tasks.ndjson --parallel 8`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			hasPayload := c.Flags().Changed("payload")
			switch {
			case f.parallel < 1 || f.parallel > maxParallel:
				return fmt.Errorf("--parallel must be from 1 to %d", maxParallel)
			case hasPayload && (intent == "" || len(args) > 0 || text):
				return errors.New("--payload goes with --intent, and with no file or --text")
			case intent != "" && len(args) == 0 && !text:
				return a.run(c.Context(), f, func(p ingress.Parser) tasks {
					p.Intent = intent
					data, err := a.inline(payload, p)
					return one(p.Payload(data), err)
				})
			case len(args) == 0 && isTerminal(a.stdin):
				return errors.New("give a file of tasks, - for standard input, or --intent; see `lamina run --help`")
			}
			name, input, err := a.input(args)
			if err != nil {
				return err
			}
			defer func() { _ = input.Close() }()
			return a.run(c.Context(), f, func(p ingress.Parser) tasks {
				if p.Intent = intent; !text {
					return p.Batch(name, input)
				}
				data, err := readText(input, p)
				return one(p.Text(data), err)
			})
		},
	}
	f.flags(c)
	c.Flags().StringVar(&intent, "intent", "", "make a task with this `intent`, or give it to events and text that have none")
	c.Flags().StringVar(&payload, "payload", "{}", "the task's payload: `JSON`, @FILE or - for standard input")
	c.Flags().BoolVar(&text, "text", false, "take the whole input as one text, even if it looks like JSON")
	c.Flags().IntVar(&f.parallel, "parallel", 1, "how many tasks to run at once")
	return c
}

func (a *app) callCommand() *cobra.Command {
	f := runFlags{parallel: 1}
	c := &cobra.Command{
		Use:     "call TOOL [ARGS_JSON|@FILE|-]",
		Short:   "Call one tool, in a governed run",
		Example: `  lamina call backup.nodes '{"cluster":"node.lan"}'`,
		Args:    cobra.RangeArgs(1, 2),
		RunE: func(c *cobra.Command, args []string) error {
			return a.run(c.Context(), f, func(p ingress.Parser) tasks {
				data, err := a.inline(append(args, "{}")[1], p)
				return one(p.Call(args[0], data), err)
			})
		},
	}
	f.flags(c)
	return c
}

// input opens the file that args names, or standard input.
func (a *app) input(args []string) (string, io.ReadCloser, error) {
	if len(args) == 0 || args[0] == "-" {
		return "stdin", io.NopCloser(a.stdin), nil
	}
	file, err := os.Open(args[0])
	return args[0], file, err
}

// inline returns JSON that was given on the command line, or by @FILE or -.
func (a *app) inline(value string, p ingress.Parser) ([]byte, error) {
	name, isFile := strings.CutPrefix(value, "@")
	if !isFile && value != "-" {
		return []byte(value), nil
	}
	_, input, err := a.input([]string{name})
	if err != nil {
		return nil, err
	}
	defer func() { _ = input.Close() }()
	return readText(input, p)
}

// readText reads one byte past the limit, which the parser then refuses by name.
func readText(r io.Reader, p ingress.Parser) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(textfile.NewReader(r), int64(p.Limits.TaskBytes)+1))
	if len(data) > p.Limits.TaskBytes {
		return data, err
	}
	return textfile.UnifyLines(data), err
}

func (a *app) run(ctx context.Context, f runFlags, read func(ingress.Parser) tasks) error {
	return a.withWorkspace(ctx, f.options(), func(h *host.Host, gen *workspace.Generation) error {
		chosen, err := f.chosen(gen)
		if err != nil {
			return err
		}
		if gen.Config.Principals[f.principal] == nil {
			say(a.stderr, "lamina: %s", conf.UnknownName("unknown principal", f.principal, config.Names(gen.Config.Principals)))
		}
		run := func(task *ingress.Task, ended func()) engine.Outcome {
			task.Needs.Bypass = append(task.Needs.Bypass, f.bypass...)
			return h.Engine.Run(ctx, gen, engine.Request{Task: task, Principal: f.principal, Stack: chosen, Ended: ended})
		}
		count := 0
		err = host.Batch(ctx, read(ingress.Parser{Limits: gen.Config.Limits}), f.parallel, run, func(o engine.Outcome) error {
			count++
			for _, notice := range o.Notices {
				say(a.stderr, "lamina: task %s: %s", o.Envelope.ReplyTo, notice)
			}
			if o.Waiting() && a.status == exitOK {
				a.status = exitWaiting
			} else if o.Failure != nil && !o.Waiting() {
				a.status = exitFailed
			}
			if err := a.printJSON(o.Envelope); err != nil || !f.timeline {
				return a.failed(err)
			}
			return printTimeline(context.WithoutCancel(ctx), a.stderr, ledger.NewReader(h.Engine.Store), o.RunID)
		})
		if err == nil && count == 0 {
			return errors.New("the input holds no task")
		}
		return err
	})
}
