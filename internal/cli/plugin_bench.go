package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/plugintest"
)

func (a *app) pluginBenchCommand() *cobra.Command {
	var flags caseFlags
	var each time.Duration
	var calls int
	c := &cobra.Command{
		Use:   "bench NAME|FILE",
		Short: "Measure a plugin's latency, fuel and memory",
		Long: `Call a plugin over and over, one call at a time, as each of its cases does, or as
--tool and --args or --context say. Tools, hosts and secrets are the cases file's mocks.`,
		Args: cobra.ExactArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			if each <= 0 || each > plugintest.MaxBenchTime || calls < 1 || calls > plugintest.MaxBenchCalls {
				return fmt.Errorf("--duration is above 0 and at most %s, and --calls from 1 to %d", plugintest.MaxBenchTime, plugintest.MaxBenchCalls)
			}
			suite, err := a.benchSuite(c, args[0], flags.file)
			if err != nil {
				return err
			}
			var all []plugintest.Measurement
			err = suite.Bench(c.Context(), flags.Options, each, calls, func(m plugintest.Measurement) { all = append(all, m) })
			if err == nil && len(all) == 0 {
				err = fmt.Errorf("%w to time, since those that expect an error are left out; give --args or --context", plugintest.ErrNoCases)
			}
			return a.suiteFailed(errors.Join(err, a.printMeasurements(all, flags.asJSON)))
		},
	}
	a.addCaseFlags(c, &flags)
	c.Flags().String("tool", "", "the `tool` to call, in place of the cases")
	c.Flags().String("args", "", "the tool's arguments, in `JSON`")
	c.Flags().String("context", "", "a layer's context, in `JSON`")
	c.Flags().String("config", "", "the config for that call, in `JSON`")
	c.Flags().DurationVar(&each, "duration", time.Second, "how long to call each case for")
	c.Flags().IntVar(&calls, "calls", plugintest.MaxBenchCalls, "the most calls of each case")
	c.MarkFlagsMutuallyExclusive("context", "args", "case")
	c.MarkFlagsMutuallyExclusive("context", "tool", "case")
	return c
}

// benchSuite returns the one call that the flags describe, or else the plugin's cases.
func (a *app) benchSuite(c *cobra.Command, target, file string) (*plugintest.Suite, error) {
	call := map[string]any{}
	for _, key := range []string{"args", "context", "config"} {
		if flag := c.Flag(key); flag.Changed {
			var err error
			if call[key], err = jsonv.Parse([]byte(flag.Value.String()), 60); err != nil {
				return nil, fmt.Errorf("--%s is not JSON: %w", key, err)
			}
		}
	}
	tool := c.Flag("tool").Value.String()
	if tool != "" {
		call["tool"] = tool
	}
	if len(call) > 0 {
		call["name"] = cmp.Or(tool, "the call")
		return plugintest.FindCall(a.dir, target, file, jsonv.Append(nil, call))
	}
	suites, err := a.findSuites([]string{target}, file)
	if errors.Is(err, plugintest.ErrNoCases) {
		return nil, fmt.Errorf("%w; or describe one call with --args or --context", err)
	} else if err != nil {
		return nil, err
	}
	return suites[0], nil
}

func (a *app) printMeasurements(all []plugintest.Measurement, asJSON bool) error {
	if asJSON || len(all) == 0 {
		var err error
		for _, m := range all {
			err = errors.Join(err, a.printJSON(m))
		}
		return err
	}
	span := func(us float64) string {
		if us < 1000 {
			return fmt.Sprintf("%.1f µs", us)
		}
		return fmt.Sprintf("%.2f ms", us/1000)
	}
	t := newTable(a.stdout)
	t.row("CASE", "CALLS", "CALLS/S", "P50", "P90", "P99", "MAX", "FUEL", "MEMORY")
	for _, m := range all {
		l := m.Latency
		t.row(m.Case, strconv.Itoa(m.Calls), fmt.Sprintf("%.0f", m.CallsPerSecond), span(l.P50), span(l.P90), span(l.P99), span(l.Max),
			strconv.FormatInt(m.Fuel, 10), fmt.Sprintf("%.1f MiB", float64(m.MemoryBytes)/(1<<20)))
	}
	return t.flush()
}
