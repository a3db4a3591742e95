package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/scaffold"
	"github.com/lamina-run/lamina/internal/starter"
	"github.com/lamina-run/lamina/internal/workspace"
)

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init [DIR]",
		Short: "Write a working example workspace",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			if len(args) > 0 {
				a.dir = args[0]
			}
			made, err := starter.Init(c.Context(), a.dir, a.stderr)
			for _, file := range made.Files {
				say(a.stderr, "wrote %s", file)
			}
			if err != nil {
				return err
			}
			where := ""
			if a.dir != "." {
				where = fmt.Sprintf(" -C %q", a.dir)
			}
			if made.NoGo != nil {
				say(a.stderr, "The example tool was left out: %v", made.NoGo)
			}
			fmt.Fprintln(a.stderr, "\nTry it:")
			say(a.stderr, "  lamina%s run %s", where, made.Try)
			say(a.stderr, "  lamina%s trace", where)
			return nil
		},
	}
}

func (a *app) pluginCommand() *cobra.Command {
	return group("plugin", "Make, build, inspect, test and time plugins",
		a.pluginNewCommand(), a.pluginBuildCommand(), a.pluginInspectCommand(), a.pluginTestCommand(), a.pluginBenchCommand())
}

func (a *app) pluginNewCommand() *cobra.Command {
	var opts scaffold.Options
	var layer, noRegister bool
	c := &cobra.Command{
		Use:   "new NAME",
		Short: "Start a plugin in plugins/NAME",
		Long:  "Write the source of a working tool or layer. A tool is also added to lamina.yaml, for the principal local.",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := workspace.Check(a.dir); err != nil {
				return err
			}
			if layer {
				opts.Kind = scaffold.KindLayer
			}
			made, err := scaffold.New(a.dir, args[0], opts)
			if err != nil {
				return err
			}
			for _, file := range made.Files {
				say(a.stderr, "wrote %s", file)
			}
			if opts.Lang == "assemblyscript" {
				fmt.Fprintf(a.stderr, "\nInstall its compiler, unless asc is on PATH:\n  npm install --prefix %s\n", made.Dir)
			}
			a.nextSteps(args[0], made, !noRegister)
			return nil
		},
	}
	c.Flags().BoolVar(&layer, "layer", false, "start a layer, not a tool")
	c.Flags().StringVar(&opts.Lang, "lang", "go", "the plugin's `language`: go, c or assemblyscript")
	c.Flags().BoolVar(&noRegister, "no-register", false, "leave lamina.yaml as it is")
	return c
}

func (a *app) nextSteps(name string, made scaffold.Created, register bool) {
	if made.Tool == "" {
		fmt.Fprintf(a.stderr, "\nBuild and test it:\n  lamina plugin test %s\nThen add it to the layers of a file in stacks/:\n  - {id: %s, ref: \"wasm:%s\"}\n", name, name, made.Module)
		return
	}
	if register {
		if err := starter.Register(a.dir, made.Tool, made.Module); err == nil {
			say(a.stderr, "added the tool %s to %s, for the principal local", made.Tool, config.FileName)
		} else {
			register = false
			say(a.stderr, "%s was left as it is: %v", config.FileName, err)
		}
	}
	if !register {
		fmt.Fprintf(a.stderr, "\nList %s in a principal's tools, and add under tools in %s:\n  %s\n", made.Tool, config.FileName, starter.Entry(made.Tool, made.Module))
	}
	fmt.Fprintf(a.stderr, "\nBuild, test and call it:\n  lamina plugin test %s\n  lamina call %s '{\"text\":\"hi\"}'\n", name, made.Tool)
}

func (a *app) pluginBuildCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "build [NAME...]",
		Short: "Build plugins/NAME to plugins/NAME.wasm; with no name, every source there",
		RunE: func(c *cobra.Command, args []string) error {
			_, err := scaffold.Build(c.Context(), a.dir, args, a.stderr)
			return a.failed(err)
		},
	}
}
