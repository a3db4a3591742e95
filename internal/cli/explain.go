package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/explain"
	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/workspace"
)

func (a *app) validateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "validate",
		Short: "Load the workspace as a run would, and report every fault",
		Args:  cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			return a.withWorkspace(c.Context(), host.Options{NoStore: true}, func(_ *host.Host, gen *workspace.Generation) error {
				for _, w := range gen.Warnings {
					say(a.stderr, "%s: warning: %s", w.Pos, w.Message)
				}
				say(a.stdout, "ok: stacks %d, tools %d, routes %d, policy rules %d; generation %s",
					len(gen.Stacks), len(gen.Gateway.Names()), len(gen.Config.Routes), len(gen.Config.Policy), gen.ID)
				return nil
			})
		},
	}
}

func (a *app) explainCommand() *cobra.Command {
	var s selection
	var asJSON, tools bool
	c := &cobra.Command{
		Use:   "explain [STACK]",
		Short: "Show each layer's effective tools, scopes and budget",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			if len(args) > 0 {
				s.stack = args[0]
			}
			opts := s.options()
			opts.NoStore = true
			return a.withWorkspace(c.Context(), opts, func(_ *host.Host, gen *workspace.Generation) error {
				principal := gen.Config.Principals[s.principal]
				if principal == nil {
					return errors.New(conf.UnknownName("give --as, since there is no principal", s.principal, config.Names(gen.Config.Principals)))
				}
				stacks, err := s.stacks(gen)
				if err != nil {
					return err
				}
				if tools {
					stacks = nil
				}
				report := explain.For(gen, principal, stacks)
				if asJSON {
					return a.printJSON(report)
				}
				return a.printReport(report, tools)
			})
		},
	}
	s.flags(c)
	c.Flags().BoolVar(&tools, "tools", false, "show only the tools, with their schemas")
	c.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return c
}

// stacks returns the chosen stack, or all that a run can start on.
func (s *selection) stacks(gen *workspace.Generation) ([]*stack.Stack, error) {
	if chosen, err := s.chosen(gen); chosen != nil || err != nil {
		return []*stack.Stack{chosen}, err
	}
	var all []*stack.Stack
	for _, id := range config.Names(gen.Stacks) {
		if !gen.Stacks[id].Fragment {
			all = append(all, gen.Stacks[id])
		}
	}
	return all, nil
}

func describe(a explain.Authority) string {
	return fmt.Sprintf("tools %s; scopes %s; budget %d¢", list(a.Tools), list(a.Scopes), a.BudgetCents)
}

func (a *app) printReport(r explain.Report, schemas bool) error {
	t := newTable(a.stdout)
	for _, s := range r.Stacks {
		t.row(fmt.Sprintf("Stack %s (%s, %s) for %s: %s", s.ID, s.Mode, s.File, r.Principal, describe(s.Root)))
		t.row("  LAYER", "REF", "MAY")
		for _, l := range s.Layers {
			printLayer(t, l)
		}
		t.row()
	}
	t.row("Tools for " + r.Principal)
	for _, tool := range r.Tools {
		printTool(t, tool, schemas)
	}
	if len(r.Policy) > 0 {
		t.row()
		t.row("Policy, applied to each run and call besides")
	}
	for _, rule := range r.Policy {
		t.row("  "+rule.ID, rule.Effect, "when "+rule.When)
	}
	return t.flush()
}

func printLayer(t table, l explain.Layer) {
	switch {
	case l.Disabled:
		t.row("  "+l.ID, l.Ref, "nothing: it is disabled")
		return
	case l.Authority == nil:
		t.row("  "+l.ID, l.Ref, "call no tool")
	default:
		t.row("  "+l.ID, l.Ref, "call: "+list(l.Authority.Callable))
		t.row("", "", "as "+strings.Join(l.Authority.Chain, " > ")+": "+describe(*l.Authority))
	}
	if l.Reads != nil || l.Writes != nil {
		t.row("", "", "read "+list(l.Reads)+"; write "+list(l.Writes))
	}
	for _, grant := range l.Grants {
		t.row("", "", "use "+grant)
	}
}

func printTool(t table, tool explain.Tool, schemas bool) {
	t.row("  "+tool.Name, fmt.Sprintf("%s, %d¢, needs scopes: %s; %s", tool.Action, tool.CostCents, list(tool.Scopes), tool.Ref))
	if tool.Refusal != "" {
		t.row("", "REFUSED: "+tool.Refusal+"; "+tool.Hint)
	}
	for _, grant := range tool.Grants {
		t.row("", "uses "+grant)
	}
	if tool.Authority != nil {
		t.row("", "may call: "+list(tool.Authority.Callable)+" ("+describe(*tool.Authority)+")")
	}
	if schemas && tool.Description != "" {
		t.row("", tool.Description)
	}
	if schemas && tool.InputSchema != nil {
		t.row("", "arguments "+string(jsonv.Append(nil, tool.InputSchema)))
	}
}
