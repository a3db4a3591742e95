package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/config"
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
	found, err := inspect(ctx, dir, path)
	if err != nil {
		return nil, fmt.Errorf("%s: %s", path, strings.TrimPrefix(err.Error(), path+": "))
	}
	return found, nil
}

func inspect(ctx context.Context, dir, path string) (_ *Inspection, err error) {
	wasm, err := textfile.ReadBytes(path, sandbox.MaxModuleBytes)
	if err != nil {
		return nil, err
	}
	info, err := sandbox.Inspect(wasm)
	if err != nil {
		return nil, err
	}
	found := &Inspection{
		File: path, Bytes: info.Size, Format: info.Format, Digest: "sha256:" + info.SHA256,
		MemoryBytes: info.MemoryMin, Imports: info.Imports, Exports: info.Exports,
	}
	name := path
	if rel, err := filepath.Rel(dir, path); err == nil {
		name = rel
	}
	found.Ref = workspace.RefKind(info.Format) + ":" + filepath.ToSlash(name) + "@" + found.Digest
	if info.Format != sandbox.FormatLamina {
		return found, nil
	}
	box, err := NewSandbox(dir, "")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, box.Close()) }()
	p, err := box.Load(ctx, sandbox.Spec{Name: path, Wasm: wasm})
	if err != nil {
		return nil, err
	}
	found.Description, err = plugin.Describe(ctx, p)
	return found, err
}
