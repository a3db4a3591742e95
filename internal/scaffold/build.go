package scaffold

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/textfile"
)

// Built is a module that is now up to date.
type Built struct {
	Name string
	// Module is relative to the workspace, with forward slashes.
	Module  string
	Size    int
	Changed bool
}

// MissingToolError is a compiler that is not installed.
type MissingToolError struct {
	Tool string
	// Where is where it was looked for, if that is not only PATH.
	Where string
	// Advice says how to get it.
	Advice string
}

func (e *MissingToolError) Error() string {
	return e.Tool + " is not " + cmp.Or(e.Where, "on PATH") + "; " + e.Advice
}

type source struct {
	name, dir string
	lang      language
}

// Build compiles plugin sources to plugins/NAME.wasm. A target is a folder's
// name under plugins/, or a path (from the workspace, else from the current
// folder); with none, every source is built. A module is replaced atomically,
// and only if it changed. The error covers every plugin that failed, and those
// that did not are returned with it. progress, which may be nil, gets a line for each.
func Build(ctx context.Context, workspace string, targets []string, progress io.Writer) ([]Built, error) {
	workspace, err := workspaceDir(workspace)
	if err != nil {
		return nil, err
	}
	if progress == nil {
		progress = io.Discard
	}
	sources, err := findSources(workspace, targets)
	if err != nil {
		return nil, err
	}
	if len(sources) == 0 {
		fmt.Fprintln(progress, "no plugin sources in plugins/; `lamina plugin new NAME` starts one")
	}
	var done []Built
	var failures []error
	missing := map[string]bool{}
	for _, s := range sources {
		built, err := s.build(ctx, workspace)
		if tool, ok := errors.AsType[*MissingToolError](err); ok {
			if !missing[tool.Error()] {
				failures = append(failures, tool)
			}
			missing[tool.Error()] = true
			continue
		}
		switch {
		case ctx.Err() != nil:
			return done, ctx.Err()
		case err != nil:
			failures = append(failures, fmt.Errorf("plugin %s does not build: %w", textfile.Printable(s.name), err))
			continue
		case built.Changed:
			fmt.Fprintf(progress, "built %s (%s)\n", textfile.Printable(built.Module), readableSize(built.Size))
		default:
			fmt.Fprintf(progress, "%s is up to date\n", textfile.Printable(built.Module))
		}
		done = append(done, built)
	}
	return done, errors.Join(failures...)
}

func findSources(workspace string, targets []string) ([]source, error) {
	all, err := listSources(workspace)
	if err != nil || len(targets) == 0 {
		return all, err
	}
	var chosen []source
	var faults []error
	for _, target := range targets {
		s, err := resolve(workspace, target, all)
		switch i := slices.IndexFunc(chosen, func(c source) bool { return c.name == s.name }); {
		case err != nil:
			faults = append(faults, err)
		case i < 0:
			chosen = append(chosen, s)
		case chosen[i].dir != s.dir:
			faults = append(faults, fmt.Errorf("%q and %q would be built to the same module", chosen[i].dir, s.dir))
		}
	}
	return chosen, errors.Join(faults...)
}

func listSources(workspace string) (sources []source, err error) {
	entries, err := os.ReadDir(filepath.Join(workspace, pluginsDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		dir := filepath.Join(workspace, pluginsDir, entry.Name())
		// As for the go command, a leading _ or . sets a folder aside.
		if !isDir(dir) || strings.ContainsAny(entry.Name()[:1], "._") {
			continue
		}
		lang, ok, err := languageOf(dir)
		if err != nil {
			return nil, err
		}
		if ok {
			sources = append(sources, source{name: entry.Name(), dir: dir, lang: lang})
		}
	}
	return sources, nil
}

func resolve(workspace, target string, all []source) (source, error) {
	var names []string
	for _, s := range all {
		if s.name == target {
			return s, nil
		}
		names = append(names, textfile.Printable(s.name))
	}
	dir := filepath.Join(workspace, target)
	if filepath.IsAbs(target) || !isDir(dir) {
		dir = target
	}
	if target == "" || !isDir(dir) {
		return source{}, fmt.Errorf("no plugin source %q; the sources in plugins/ are %v", target, names)
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return source{}, err
	}
	lang, ok, err := languageOf(dir)
	if err == nil && !ok {
		err = fmt.Errorf("folder %q has no plugin source; the languages are %s", target, languageNames())
	}
	return source{name: filepath.Base(dir), dir: dir, lang: lang}, err
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func readableSize(bytes int) string {
	if bytes < 1<<20 {
		return fmt.Sprintf("%d KiB", (bytes+1023)>>10)
	}
	return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20))
}

func (s source) build(ctx context.Context, workspace string) (Built, error) {
	built := Built{Name: s.name, Module: pluginsDir + "/" + s.name + ".wasm"}
	wasm, err := s.compile(ctx, workspace)
	if err != nil {
		return built, err
	}
	built.Size = len(wasm)
	built.Changed, err = writeIfChanged(filepath.Join(workspace, filepath.FromSlash(built.Module)), wasm)
	return built, err
}

// IsSource reports whether dir is a folder that Build can compile.
func IsSource(dir string) bool {
	_, ok, _ := languageOf(dir) // A folder that cannot be read is no source.
	return ok
}

// Compile returns the module that the source in dir builds to, and leaves plugins/ as it is.
func Compile(ctx context.Context, workspace, dir string) ([]byte, error) {
	workspace, err := workspaceDir(workspace)
	if err != nil {
		return nil, err
	}
	s, err := resolve(workspace, dir, nil)
	if err != nil {
		return nil, err
	}
	return s.compile(ctx, workspace)
}

func (s source) compile(ctx context.Context, workspace string) ([]byte, error) {
	// The compiler works elsewhere, so a server that watches plugins/ sees nothing half written.
	work, err := os.MkdirTemp("", "lamina-build-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(work) }()
	out := filepath.Join(work, "plugin.wasm")
	if err := s.lang.compile(ctx, workspace, s.dir, out); err != nil {
		return nil, err
	}
	wasm, err := os.ReadFile(out)
	switch {
	case err != nil:
		return nil, err
	case !bytes.HasPrefix(wasm, []byte("\x00asm")):
		return nil, errors.New("the compiler made no WebAssembly module; a Go plugin must be package main")
	case s.lang.serve != "" && !bytes.Contains(wasm, []byte(abi.ExportHandle)):
		return nil, fmt.Errorf("the module does not export %s; its source needs %s", abi.ExportHandle, s.lang.serve)
	}
	return wasm, nil
}

// writeIfChanged replaces a file atomically, unless it already holds data.
func writeIfChanged(name string, data []byte) (changed bool, err error) {
	if old, err := textfile.ReadBytes(name, int64(len(data))); err == nil && bytes.Equal(old, data) {
		return false, nil
	}
	if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		return false, err
	}
	err = textfile.Replace(name, data, 0o644)
	return err == nil, err
}
