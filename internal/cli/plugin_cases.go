package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/plugintest"
)

// caseFlags are shared by `plugin test` and `plugin bench`.
type caseFlags struct {
	plugintest.Options
	file   string
	asJSON bool
}

func (a *app) addCaseFlags(c *cobra.Command, f *caseFlags) {
	f.Progress = a.stderr
	c.Flags().StringVar(&f.file, "cases", "", "the cases `file`, in place of the plugin's own")
	c.Flags().StringVar(&f.Match, "case", "", "only the cases whose names contain `text`")
	c.Flags().BoolVar(&f.NoBuild, "no-build", false, "do not build first; a module older than its source is then an error")
	c.Flags().BoolVar(&f.asJSON, "json", false, "print a JSON object for each case")
}

// suiteFailed gives an error its exit status: a faulty file is bad configuration, and all else is a failure.
func (a *app) suiteFailed(err error) error {
	if _, faulty := errors.AsType[conf.Faults](err); faulty {
		return err
	}
	return a.failed(err)
}

func (a *app) findSuites(targets []string, file string) ([]*plugintest.Suite, error) {
	suites, err := plugintest.Find(a.dir, targets, file)
	if errors.Is(err, plugintest.ErrNoCases) {
		err = a.suiteFailed(err)
	}
	return suites, err
}

func (a *app) pluginTestCommand() *cobra.Command {
	var flags caseFlags
	c := &cobra.Command{
		Use:   "test [NAME|FILE]...",
		Short: "Run a plugin's cases against its module; with no name, every plugin that has some",
		Long: `Build a plugin, and run the cases in plugins/NAME/cases.yaml in the sandbox, with
mocks for its tools, hosts and secrets. Nothing is written to the ledger.

Exit status: 1 if a case fails or asserts nothing, or if there are none; 2 for a faulty file.`,
		RunE: func(c *cobra.Command, args []string) error {
			suites, err := a.findSuites(args, flags.file)
			if err != nil {
				return err
			}
			var passed, failed int
			for _, s := range suites {
				var printErr error
				err = errors.Join(err, s.Test(c.Context(), flags.Options, func(r plugintest.Result) {
					if r.Passed {
						passed++
					} else {
						failed++
					}
					printErr = errors.Join(printErr, a.printResult(r, flags.asJSON))
				}), printErr)
			}
			switch {
			case passed+failed > 0:
				say(a.stderr, "%d passed, %d failed", passed, failed)
			case err == nil:
				err = fmt.Errorf("%w that match", plugintest.ErrNoCases)
			}
			if err == nil && failed > 0 {
				a.status = exitFailed
			}
			return a.suiteFailed(err)
		},
	}
	a.addCaseFlags(c, &flags)
	return c
}

func (a *app) printResult(r plugintest.Result, asJSON bool) error {
	switch {
	case asJSON:
		return a.printJSON(r)
	case r.Passed:
		say(a.stdout, "ok    %s: %s", r.Plugin, r.Case)
	default:
		say(a.stdout, "FAIL  %s: %s (%s)", r.Plugin, r.Case, r.Place)
		for _, line := range r.Details {
			say(a.stdout, "      %s", line)
		}
	}
	return nil
}
