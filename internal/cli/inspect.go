package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/sandbox"
)

func (a *app) pluginInspectCommand() *cobra.Command {
	var asJSON bool
	c := &cobra.Command{
		Use:   "inspect FILE|NAME",
		Short: "Show what a module imports, offers and asks for",
		Long:  "Show what a module imports, offers and asks for. The module describes itself in the sandbox, with no grants.",
		Args:  cobra.ExactArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			found, err := host.Inspect(c.Context(), a.dir, args[0])
			if err != nil {
				return err
			}
			if asJSON {
				return a.printJSON(found)
			}
			return a.printInspection(found)
		},
	}
	c.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return c
}

func (a *app) printInspection(m *host.Inspection) error {
	t := newTable(a.stdout)
	t.row("module", fmt.Sprintf("%s, %d bytes", m.File, m.Bytes))
	format := string(m.Format)
	if m.MCP != 0 {
		format += fmt.Sprintf(", MCP-style version %d", m.MCP)
	}
	t.row("format", format)
	t.row("ref", m.Ref)
	t.row("memory", fmt.Sprintf("starts at %d KiB", m.MemoryBytes>>10))
	printSymbols(t, "imports", m.Imports)
	printSymbols(t, "exports", m.Exports)
	if m.Linked != nil {
		t.row("links", list(m.Linked))
	}
	if m.Unlisted != "" {
		t.row("offers", "not known, since with no settings or grants "+m.Unlisted)
	}
	for _, export := range m.Callable {
		t.row("offers", "the export #"+export)
	}
	if m.Description != nil {
		printDescription(t, m.Description)
	} else if m.Callable == nil {
		t.row("offers", "the module does not describe itself")
	}
	return t.flush()
}

// printSymbols gives a row to the names from each module.
func printSymbols(t table, label string, symbols []sandbox.Symbol) {
	var modules []string
	names := map[string][]string{}
	for _, s := range symbols {
		if names[s.Module] == nil {
			modules = append(modules, s.Module)
		}
		names[s.Module] = append(names[s.Module], s.Name)
	}
	for _, module := range modules {
		t.row(label, strings.TrimPrefix(module+": ", ": ")+list(names[module]))
		label = ""
	}
}

func printDescription(t table, d *abi.Description) {
	if d.Name != "" {
		t.row("plugin", strings.TrimSpace(d.Name+" "+d.Version))
	}
	if d.Layer {
		t.row("offers", "a layer")
	}
	for _, tool := range d.Tools {
		name := "tool " + tool.Name
		if tool.Action != "" {
			name += " (" + string(tool.Action) + ")"
		}
		t.row("offers", strings.TrimSuffix(name+": "+tool.Description, ": "))
		if tool.InputSchema != nil {
			t.row("", "  arguments "+string(jsonv.Append(nil, tool.InputSchema)))
		}
	}
	var wants []string
	for _, dir := range d.Grants.Dirs {
		if wants = append(wants, "the folder "+dir.Guest); dir.Write {
			wants[len(wants)-1] += ", writable"
		}
	}
	for _, name := range d.Grants.Hosts {
		wants = append(wants, "the host "+name)
	}
	for _, name := range d.Grants.Secrets {
		wants = append(wants, "the secret "+name)
	}
	if wants == nil && d.Name != "" { // An Extism plugin has no way to ask, except through a manifest.
		wants = []string{"nothing"}
	}
	for _, want := range wants {
		t.row("asks for", want)
	}
}
