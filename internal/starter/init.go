// Package starter writes a new workspace, and adds a new tool to one.
package starter

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/scaffold"
)

//go:embed files
var files embed.FS

// exampleTool is the plugin that a new workspace starts with.
const exampleTool = "hello"

// Made is what Init wrote.
type Made struct {
	Files []string
	// Try is the arguments of a `lamina run` that works.
	Try string
	// NoGo says why the example tool was left out, or is nil.
	NoGo error
}

// Init writes a workspace that runs as it is: with a built tool if Go is installed. It overwrites nothing.
func Init(ctx context.Context, dir string, progress io.Writer) (Made, error) {
	made := Made{Try: `--intent notes.search --payload '{"text":"add a layer"}'`}
	names := []string{config.FileName, "stacks/example.yaml", "notes/getting-started.md"}
	for _, name := range append(names, "plugins/"+exampleTool) {
		if _, err := os.Lstat(filepath.Join(dir, name)); !errors.Is(err, fs.ErrNotExist) {
			return made, fmt.Errorf("%s already exists, and init overwrites nothing; use an empty folder", filepath.Join(dir, name))
		}
	}
	for _, name := range names {
		data, err := files.ReadFile("files/" + name)
		if err == nil {
			err = os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755)
		}
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), data, 0o644)
		}
		if err != nil {
			return made, err
		}
		made.Files = append(made.Files, name)
	}
	if _, made.NoGo = exec.LookPath("go"); made.NoGo != nil {
		return made, nil //nolint:nilerr // The workspace works without the tool.
	}
	plugin, err := scaffold.New(dir, exampleTool, scaffold.Options{})
	if made.Files = append(made.Files, plugin.Files...); err != nil {
		return made, err
	}
	// Built before it is registered, so that a failure leaves a workspace that loads.
	if _, err := scaffold.Build(ctx, dir, []string{exampleTool}, progress); err != nil {
		return made, err
	}
	made.Try = strings.Join([]string{"--intent", plugin.Tool, "--payload", `'{"text":"hello, world"}'`}, " ")
	return made, Register(dir, plugin.Tool, plugin.Module)
}
