package cli

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/store"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/internal/trace"
)

// withLedger reads the ledger without loading the workspace, so that a broken configuration hides no record.
func (a *app) withLedger(use func(context.Context, *ledger.Reader, []string) error) func(*cobra.Command, []string) error {
	return func(c *cobra.Command, args []string) (err error) {
		dir := host.StateDir(a.dir)
		if _, err := os.Stat(filepath.Join(dir, store.FileName)); errors.Is(err, fs.ErrNotExist) {
			return a.failed(fmt.Errorf("there is no ledger in %s; run a task first, or name the workspace with -C", dir))
		}
		s, err := store.Open(c.Context(), dir)
		if err != nil {
			return a.failed(err)
		}
		defer func() { err = errors.Join(err, s.Close()) }()
		return use(c.Context(), ledger.NewReader(s), args)
	}
}

func (a *app) traceCommand() *cobra.Command {
	var asJSON bool
	c := &cobra.Command{
		Use:   "trace [CORR_OR_RUN]",
		Short: "Show what happened in a run",
		Long:  "Show the runs with a correlation id, run id or task id. With none, show the latest run.",
		Args:  cobra.MaximumNArgs(1),
		RunE: a.withLedger(func(ctx context.Context, l *ledger.Reader, args []string) error {
			runs, err := findRuns(ctx, l, args)
			for i := 0; i < len(runs) && err == nil; i++ {
				if asJSON {
					err = a.printRecords(ctx, l, runs[i].ID)
					continue
				}
				if i > 0 {
					fmt.Fprintln(a.stdout)
				}
				err = printTimeline(ctx, a.stdout, l, runs[i].ID)
			}
			return a.failed(err)
		}),
	}
	c.Flags().BoolVar(&asJSON, "json", false, "print the envelopes, one on each line")
	return c
}

func findRuns(ctx context.Context, l *ledger.Reader, args []string) (runs []ledger.Run, err error) {
	if len(args) == 0 {
		if runs, err = l.Latest(ctx, 1); err == nil && len(runs) == 0 {
			err = errors.New("the ledger holds no run yet")
		}
	} else if runs, err = l.Runs(ctx, args[0]); err == nil && len(runs) == 0 {
		err = fmt.Errorf("no run has the correlation, run or task id %q; `lamina trace` alone shows the latest", args[0])
	}
	return runs, err
}

func printTimeline(ctx context.Context, w io.Writer, l *ledger.Reader, runID string) error {
	records, err := l.Records(ctx, runID)
	if err != nil || len(records) == 0 {
		return err // A run that could not be recorded has said so in its envelope.
	}
	return trace.Timeline(w, records)
}

func (a *app) printRecords(ctx context.Context, l *ledger.Reader, runID string) error {
	records, err := l.Records(ctx, runID)
	w := a.records()
	for i := 0; i < len(records) && err == nil; i++ {
		_, err = w.Write(append(records[i], '\n'))
	}
	return err
}

func (a *app) ledgerCommand() *cobra.Command {
	command := func(use, short string, run func(context.Context, *ledger.Reader) error) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: a.withLedger(func(ctx context.Context, l *ledger.Reader, _ []string) error {
			return a.failed(run(ctx, l))
		})}
	}
	return group("ledger", "Verify and export the record of all runs",
		a.verifyCommand(),
		command("export", "Print every record, one on each line", func(ctx context.Context, l *ledger.Reader) error { return l.Export(ctx, a.records()) }),
		command("checkpoint", "Print the signed head of the ledger, to keep elsewhere", func(ctx context.Context, l *ledger.Reader) error {
			checkpoint, err := l.Checkpoint(ctx)
			if err == nil {
				_, err = a.stdout.Write(checkpoint)
			}
			return err
		}),
		command("key", "Print the ledger's public key, to keep elsewhere", func(ctx context.Context, l *ledger.Reader) error {
			key, err := l.StoredKey(ctx)
			if err == nil {
				say(a.stdout, "%s", key)
			}
			return err
		}),
	)
}

const maxKeyFileBytes = 64 << 10

func verifyOptions(c *cobra.Command, checkpoint, key string) (opts ledger.VerifyOptions, err error) {
	if c.Flags().Changed("checkpoint") {
		if opts.Checkpoint, err = textfile.ReadBytes(checkpoint, maxKeyFileBytes); err != nil {
			return opts, fmt.Errorf("--checkpoint %s: %w", checkpoint, err)
		}
	}
	if !c.Flags().Changed("key") {
		return opts, nil
	}
	text, err := textfile.Read(key, maxKeyFileBytes)
	if opts.Key = strings.TrimSpace(string(text)); errors.Is(err, fs.ErrNotExist) && strings.Contains(key, "+") {
		opts.Key, err = key, nil
	}
	// An empty key would mean the ledger's own, and so would check nothing.
	if err == nil && opts.Key == "" {
		err = errors.New("the file is empty")
	}
	if err != nil {
		err = fmt.Errorf("--key %s: %w", key, err)
	}
	return opts, err
}

func (a *app) verifyCommand() *cobra.Command {
	var checkpoint, key string
	c := &cobra.Command{
		Use:   "verify",
		Short: "Check that no record was edited, removed or reordered",
		Long: `Check every record against the signed checkpoint, and every action envelope's signature.
With a checkpoint and key that were kept elsewhere, also find truncation, rollback or a replaced ledger.`,
		Args: cobra.NoArgs,
	}
	c.RunE = a.withLedger(func(ctx context.Context, l *ledger.Reader, _ []string) error {
		opts, err := verifyOptions(c, checkpoint, key)
		if err != nil {
			return err
		}
		var actions, summaries int64
		opts.Each = func(_ int64, record []byte, key ed25519.PublicKey) error {
			isAction, err := trace.CheckAction(record, key)
			if isAction {
				actions++
			} else if trace.IntentOf(record) == trace.IntentSummary {
				summaries++
			}
			return err
		}
		report, err := l.Verify(ctx, opts)
		if _, badOption := errors.AsType[*ledger.OptionError](err); badOption {
			return err
		} else if err != nil {
			return a.failed(err)
		}
		say(a.stdout, "ok: %d records in %d runs, %d signed action envelopes; root %s", report.Records, report.Runs, actions, report.Root)
		if open := report.Runs - summaries; open > 0 {
			say(a.stdout, "runs with no summary, which are still going or whose process was killed: %d", open)
		}
		if report.Anchored {
			say(a.stdout, "the ledger extends the given checkpoint of %d records", report.AnchorRecords)
		}
		if !report.Anchored || !report.KeyPinned {
			say(a.stderr, "To rule out truncation, rollback and replacement too, give --checkpoint and --key from copies kept elsewhere.")
		}
		return nil
	})
	c.Flags().StringVar(&checkpoint, "checkpoint", "", "a `file` saved from lamina ledger checkpoint")
	c.Flags().StringVar(&key, "key", "", "a `file` saved from lamina ledger key, or the key itself")
	return c
}
