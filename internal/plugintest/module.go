package plugintest

import (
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
	"time"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/scaffold"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/internal/workspace"
)

// build returns the path of a module that is as new as its source.
func (r *runner) build(ctx context.Context, opts Options) (string, error) {
	s := r.suite
	if s.source == "" {
		return s.ref.Name, nil
	}
	why := errors.New("run `lamina plugin build`, or leave out --no-build")
	if kind := cmp.Or(s.ref.Kind, kindOf(s.ref.Name), config.RefWasm); kind != config.RefWasm {
		why = fmt.Errorf("build it again with its own toolchain, since Lamina builds no %s: module", kind)
	} else if !opts.NoBuild {
		path, err := r.compile(ctx, opts.Progress)
		if _, missing := errors.AsType[*scaffold.MissingToolError](err); !missing {
			return path, err
		}
		why = err
	}
	info, err := os.Stat(s.ref.Name)
	if err != nil {
		return "", fmt.Errorf("%s is not built: %w", s.space.show(s.ref.Name), why)
	}
	if newer := newerSource(s.source, info.ModTime()); newer != "" {
		return "", fmt.Errorf("%s is older than %s: %w", s.space.show(s.ref.Name), s.space.show(newer), why)
	}
	return s.ref.Name, nil
}

// compile builds a source of plugins/ in place, and any other into the scratch folder.
func (r *runner) compile(ctx context.Context, progress io.Writer) (string, error) {
	s := r.suite
	if sameFile(filepath.Dir(s.source), s.space.path(pluginsDir)) {
		built, err := scaffold.Build(ctx, s.space.dir, []string{s.source}, nil)
		if err == nil && built[0].Changed && progress != nil {
			fmt.Fprintln(progress, "built", textfile.Printable(built[0].Module))
		}
		return s.source + ".wasm", err
	}
	wasm, err := scaffold.Compile(ctx, s.space.dir, s.source)
	if err != nil {
		return "", fmt.Errorf("plugin %s does not build: %w", s.Name, err)
	}
	path := filepath.Join(r.scratch, "plugin.wasm")
	return path, os.WriteFile(path, wasm, 0o600)
}

// newerSource returns a source file under dir that changed after a time, or "".
func newerSource(dir string, than time.Time) (newer string) {
	_ = filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil {
			return fs.SkipDir // What cannot be read cannot be compiled either.
		}
		if e.IsDir() && path != dir && (e.Name() == "node_modules" || e.Name() == "testdata" || e.Name()[0] == '.') {
			return fs.SkipDir
		}
		compiled := slices.Contains([]string{".go", ".mod", ".c", ".h", ".ts"}, filepath.Ext(path)) && !strings.HasSuffix(path, "_test.go")
		if info, err := e.Info(); err == nil && compiled && info.ModTime().After(than) {
			newer = path
			return fs.SkipAll
		}
		return nil
	})
	return newer
}

// kindOf returns the kind of ref that loads a module, or "" for a file that is none, which the loader reports.
func kindOf(module string) string {
	wasm, _ := textfile.ReadBytes(module, sandbox.MaxModuleBytes)
	info, err := sandbox.Inspect(wasm)
	if err != nil {
		return ""
	}
	return workspace.RefKind(info.Format)
}

// refFor returns the ref under which the scratch workspace loads the module. An
// entry's pin is left out, since the cases are for the module as it is now.
func (r *runner) refFor(e *entry, c *testCase) string {
	s := r.suite
	kind := cmp.Or(s.ref.Kind, e.Target.Kind, r.kind, config.RefWasm)
	ref, export := kind+":"+filepath.ToSlash(r.module), e.Target.Export
	if e.keys == nil && !c.isLayer && kind != config.RefWASI {
		export = cmp.Or(s.ref.Export, s.subjectName(c))
	}
	if export != "" {
		ref += "#" + export
	}
	if s.ref.Pin != "" {
		ref += "@sha256:" + s.ref.Pin
	}
	return ref
}
