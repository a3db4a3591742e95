package scaffold

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"text/template"
)

// The kinds of plugin.
const (
	KindTool  = "tool"
	KindLayer = "layer"
)

// Options chooses a template.
type Options struct {
	Kind string // KindTool if empty
	Lang string // "go" if empty
}

// Created is what New wrote. Paths are relative to the workspace, with forward slashes.
type Created struct {
	Dir   string
	Files []string
	// Module is where Build will put the plugin, for a wasm: ref.
	Module string
	// Tool is the name of the tool that the plugin offers, or "" for a layer.
	Tool string
}

const maxNameLength = 64

// A name is a folder, a tool and part of a Go module path, on any file system.
var (
	validName    = regexp.MustCompile(`^[a-z][a-z0-9]*([-_.][a-z0-9]+)*$`)
	reservedName = regexp.MustCompile(`^(con|prn|aux|nul|com[0-9]|lpt[0-9])(\.|$)|^(vendor|v[0-9.]+)$|\.wasm$`)
)

func checkName(name string) error {
	switch {
	case len(name) > maxNameLength:
		return fmt.Errorf("a plugin's name has at most %d characters", maxNameLength)
	case !validName.MatchString(name):
		return fmt.Errorf("plugin name %q must start with a lower-case letter and have only those, digits and single - _ . between them, as in word-count", name)
	case reservedName.MatchString(name):
		return fmt.Errorf("plugin name %q means something else to Windows, Go or Lamina; choose another", name)
	}
	return nil
}

// New writes the source of a working plugin to plugins/NAME. It overwrites nothing.
func New(workspace, name string, opts Options) (Created, error) {
	kind := cmp.Or(opts.Kind, KindTool)
	if kind != KindTool && kind != KindLayer {
		return Created{}, fmt.Errorf("unknown kind of plugin %q; the kinds are tool and layer", kind)
	}
	lang, err := languageNamed(cmp.Or(opts.Lang, "go"))
	if err != nil {
		return Created{}, err
	}
	if err := checkName(name); err != nil {
		return Created{}, err
	}
	if workspace, err = workspaceDir(workspace); err != nil {
		return Created{}, err
	}
	made := Created{Dir: path.Join(pluginsDir, name), Module: path.Join(pluginsDir, name+".wasm")}
	if kind == KindTool {
		made.Tool = name
	}
	dir := filepath.Join(workspace, pluginsDir, name)
	// Building would overwrite a module that someone else put there.
	for _, taken := range []string{made.Dir, made.Module} {
		if _, err := os.Lstat(filepath.Join(workspace, filepath.FromSlash(taken))); err == nil {
			return Created{}, fmt.Errorf("%s: %w; choose another name or remove it", taken, fs.ErrExist)
		}
	}
	if err := lang.prepare(workspace); err != nil {
		return Created{}, err
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return Created{}, err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return Created{}, err
	}
	for _, from := range []string{path.Join("templates", lang.name, kind), path.Join("templates", lang.name), path.Join("templates", "cases", kind)} {
		files, err := render(from, dir, name)
		if err != nil {
			return Created{}, errors.Join(err, os.RemoveAll(dir))
		}
		for _, file := range files {
			made.Files = append(made.Files, path.Join(made.Dir, file))
		}
	}
	return made, nil
}

func workspaceDir(dir string) (string, error) {
	if info, err := os.Stat(cmp.Or(dir, ".")); err != nil || !info.IsDir() {
		return "", fmt.Errorf("workspace %q is not a folder", dir)
	}
	return filepath.Abs(dir)
}

// render writes the templates that are directly in from to dir, and returns the files' names.
func render(from, dir, name string) (files []string, err error) {
	sources, err := fs.Glob(templates, from+"/*.tmpl")
	if err != nil {
		return nil, err
	}
	data := struct{ Name, Module, GoVersion, SDKDir, CSDKDir, AssemblyScriptSDKDir, AssemblyScriptVersion string }{
		name, modulePath, goVersion, goSDKDir, cSDKDir, assemblyScriptSDKDir, assemblyScriptVersion,
	}
	for _, source := range sources {
		t, err := template.ParseFS(templates, source)
		if err != nil {
			return nil, err
		}
		var text bytes.Buffer
		if err := t.Execute(&text, data); err != nil {
			return nil, err
		}
		file := strings.TrimSuffix(path.Base(source), ".tmpl")
		if err := os.WriteFile(filepath.Join(dir, file), text.Bytes(), 0o644); err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	return files, nil
}
