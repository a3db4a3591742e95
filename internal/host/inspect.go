package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/extism"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/internal/workspace"
)

// Inspection is what a module shows of itself.
type Inspection struct {
	File   string         `json:"file"`
	Bytes  int            `json:"bytes"`
	Format sandbox.Format `json:"format"`
	Digest string         `json:"digest"`
	// Ref is the module's ref, pinned.
	Ref         string           `json:"ref"`
	MemoryBytes int64            `json:"memory_bytes"`
	Imports     []sandbox.Symbol `json:"imports"`
	Exports     []sandbox.Symbol `json:"exports"`
	Description *abi.Description `json:"description"`
	// The rest is an Extism plugin's: its version if it is MCP-style, or else the exports to call, and its linked modules.
	MCP      plugin.MCP `json:"mcp,omitempty"`
	Callable []string   `json:"callable,omitempty"`
	Linked   []string   `json:"linked,omitempty"`
	// Unlisted says why an MCP-style plugin gave no list of tools.
	Unlisted string `json:"unlisted,omitempty"`
}

// FindModule returns the file that a user means by name: a path, or a plugin of the workspace in dir.
func FindModule(dir, name string) string {
	if ref, err := config.ParseRef(name); err == nil && ref.IsModule() {
		name = ref.Name
	}
	for _, path := range []string{name, filepath.Join(dir, name), filepath.Join(dir, name+".wasm"), filepath.Join(dir, "plugins", name+".wasm")} {
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			return path
		}
	}
	return name
}

// Inspect reads a module, and has it describe itself with no grants. dir need not be a workspace.
func Inspect(ctx context.Context, dir, name string) (*Inspection, error) {
	path := FindModule(dir, name)
	spec := sandbox.Spec{Name: path}
	if strings.HasPrefix(name, config.RefExtism+":") {
		spec.Format = sandbox.FormatExtism // One that imports nothing cannot be told from a command.
	}
	found, err := inspect(ctx, dir, spec)
	if _, placed := errors.AsType[conf.Faults](err); placed {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%s: %s", path, strings.TrimPrefix(err.Error(), path+": "))
	}
	return found, nil
}

func inspect(ctx context.Context, dir string, spec sandbox.Spec) (*Inspection, error) {
	path := spec.Name
	manifest, err := readModules(&spec)
	if err != nil {
		return nil, err
	}
	info, err := sandbox.InspectSpec(spec)
	if err != nil {
		return nil, err
	}
	found := &Inspection{
		File: path, Bytes: info.Size, Format: info.Format, Digest: "sha256:" + info.SHA256,
		MemoryBytes: info.MemoryMin, Imports: info.Imports, Exports: info.Exports,
	}
	if manifest != nil {
		found.Digest, found.Description = manifest.Digest, &abi.Description{Grants: manifest.Wishes()}
		for _, linked := range manifest.Linked {
			found.Linked = append(found.Linked, linked.Name)
		}
	}
	if info.Format != sandbox.FormatWASI {
		var startup plugin.Startup
		spec.Log = startup.Log
		if err := found.describe(ctx, dir, spec); err != nil {
			return nil, startup.Explain(err, func(text string) string { return text }) // It was given no secret.
		}
	}
	name := path
	if rel, err := filepath.Rel(dir, path); err == nil {
		name = rel
	}
	if len(found.Callable) == 1 {
		name += "#" + found.Callable[0]
	}
	found.Ref = workspace.RefKind(info.Format) + ":" + filepath.ToSlash(name) + "@" + found.Digest
	return found, nil
}

// readModules fills in spec from the file of its name: a module, or an Extism manifest.
func readModules(spec *sandbox.Spec) (manifest *extism.Manifest, err error) {
	if path := spec.Name; !extism.IsManifest(path) {
		spec.Wasm, err = textfile.ReadBytes(path, sandbox.MaxModuleBytes)
	} else if manifest, err = extism.Read(path, path, sandbox.MaxModuleBytes); err == nil {
		spec.Format, spec.Wasm, spec.Linked = sandbox.FormatExtism, manifest.Main, manifest.Linked
		manifest.Tighten(spec)
	}
	return manifest, err
}

func (found *Inspection) describe(ctx context.Context, dir string, spec sandbox.Spec) (err error) {
	box, err := NewSandbox(dir, "")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, box.Close()) }()
	p, err := box.Load(ctx, spec)
	if err != nil {
		return err
	}
	if found.Format == sandbox.FormatLamina {
		found.Description, err = plugin.Describe(ctx, p)
		return err
	}
	if found.MCP = plugin.MCPVersion(p); found.MCP == 0 {
		found.Callable = workspace.Callable(p)
		return nil
	}
	found.Description = cmp.Or(found.Description, &abi.Description{})
	// A plugin may need its settings to list its tools, and its pin is of use all the same.
	var unlisted error
	if found.Description.Tools, unlisted = found.MCP.List(ctx, p, nil); unlisted != nil {
		found.Unlisted = unlisted.Error()
	}
	return ctx.Err()
}
