package plugintest

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/scaffold"
	"github.com/lamina-run/lamina/internal/workspace"
)

const pluginsDir = "plugins"

// Suite is a plugin with its cases.
type Suite struct {
	// Name is the plugin's, and File is its cases file as messages call it.
	Name, File string

	space *space
	file  *file
	// dir is where the file's paths start.
	dir string
	// ref's Name is an absolute path. Its Kind is empty if nothing states one.
	ref config.Ref
	// source is the folder that the module is built from, if there is one.
	source string
	// guessed says that the module was not named but found, so that the file's ref may correct it.
	guessed bool
	// onlyTool is the workspace's tool that was named in place of a plugin.
	onlyTool string
}

// ErrNoCases marks a plugin that has no cases to run.
var ErrNoCases = errors.New("there are no cases")

// Find returns the suites that targets name, in the workspace in dir. A target
// is a plugin, a tool, a folder, a module or a cases file; with none, it is
// every plugin that has cases. casesFile, if not empty, holds the one target's cases.
func Find(dir string, targets []string, casesFile string) ([]*Suite, error) {
	w, err := readSpace(dir)
	switch {
	case err != nil:
		return nil, err
	case casesFile != "" && len(targets) > 1:
		return nil, errors.New("--cases goes with one plugin")
	case casesFile != "" && len(targets) == 0:
		targets = []string{casesFile}
	case len(targets) == 0:
		for _, name := range w.pluginNames() {
			if base := filepath.Join(w.dir, pluginsDir, name); casesOf(base) != "" {
				targets = append(targets, casesOf(base))
			}
		}
		if len(targets) == 0 {
			return nil, fmt.Errorf("%w: no plugin has plugins/NAME/cases.yaml or plugins/NAME.cases.yaml", ErrNoCases)
		}
	}
	var suites []*Suite
	var faults []error
	for _, target := range targets {
		s, path, err := w.locate(target)
		if err == nil && casesFile != "" && target != casesFile {
			path, s.guessed = cmp.Or(w.existing(casesFile), casesFile), false
		}
		if err == nil && path == "" {
			base := w.show(strings.TrimSuffix(s.ref.Name, filepath.Ext(s.ref.Name)))
			if path = base + ".cases.yaml"; s.source != "" {
				path = w.show(s.source) + "/cases.yaml"
			}
			err = fmt.Errorf("%w for %s; write %s, or name a file with --cases", ErrNoCases, s.Name, path)
		}
		if err == nil {
			err = s.read(path)
		}
		suites, faults = append(suites, s), append(faults, err)
	}
	if err := errors.Join(faults...); err != nil {
		return nil, err
	}
	return suites, nil
}

// FindCall returns a suite whose one case is call, a case's keys in JSON. It has the mocks and grants of the plugin's cases file, if there is one.
func FindCall(dir, target, casesFile string, call []byte) (*Suite, error) {
	w, err := readSpace(dir)
	if err != nil {
		return nil, err
	}
	s, path, err := w.locate(target)
	if err != nil {
		return nil, err
	}
	if casesFile != "" {
		path, s.guessed = cmp.Or(w.existing(casesFile), casesFile), false
	}
	if s.file, s.dir = (&file{}), w.dir; path != "" {
		if err := s.read(path); err != nil {
			return nil, err
		}
	}
	report := &conf.Report{}
	root, _ := conf.Parse("flags.json", slices.Concat([]byte(`{"cases":[`), call, []byte(`]}`)), report)
	given := decodeFile(root, report).Cases
	s.file.settle(given)
	s.file.Cases = given
	return s, withoutPlaces(report.Err())
}

// withoutPlaces is for faults whose file is not one that the user has.
func withoutPlaces(err error) error {
	faults, ok := errors.AsType[conf.Faults](err)
	if !ok {
		return err
	}
	var all []error
	for _, f := range faults {
		all = append(all, errors.New(f.Message))
	}
	return errors.Join(all...)
}

// casesOf returns the cases file of the plugin whose source folder is base, or whose module is base.wasm.
func casesOf(base string) string {
	for _, stem := range []string{filepath.Join(base, "cases"), base + ".cases"} {
		for _, ext := range []string{".yaml", ".yml", ".json"} {
			if _, err := os.Stat(stem + ext); err == nil {
				return stem + ext
			}
		}
	}
	return ""
}

// existing returns the absolute path of a file or folder, looked for from the workspace and then from here.
func (w *space) existing(name string) string {
	for _, path := range []string{w.path(name), name} {
		if _, err := os.Stat(path); err == nil && name != "" {
			path, _ = filepath.Abs(path)
			return path
		}
	}
	return ""
}

func (w *space) pluginNames() (names []string) {
	entries, _ := os.ReadDir(filepath.Join(w.dir, pluginsDir)) // Without the folder there are none.
	for _, e := range entries {
		name, _, isCases := strings.Cut(e.Name(), ".cases.")
		if (e.IsDir() || isCases || strings.HasSuffix(name, ".wasm")) && !strings.ContainsAny(e.Name()[:1], "._") {
			names = append(names, strings.TrimSuffix(name, ".wasm"))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// locate finds a target's module, and its cases file if it has one.
func (w *space) locate(target string) (*Suite, string, error) {
	s := &Suite{space: w}
	ref, err := config.ParseRef(target)
	path, entry := w.existing(target), w.toolEntry(target)
	switch {
	case err == nil && ref.IsModule():
		ref.Name = cmp.Or(w.existing(ref.Name), w.path(ref.Name))
		s.setModule(ref)
	case slices.Contains(w.pluginNames(), target):
		s.setModule(config.Ref{Name: filepath.Join(w.dir, pluginsDir, target+".wasm")})
	case entry != nil:
		s.setModule(config.Ref{Kind: entry.Target.Kind, Name: w.path(entry.Target.Name)})
		s.onlyTool = target
	case path == "":
		return nil, "", errors.New(conf.UnknownName("no plugin, tool or file", target, append(w.pluginNames(), config.Names(w.config.Tools)...)))
	case isDir(path):
		s.setFolder(path)
		return s, casesOf(path), nil
	case !workspace.IsStackFile(path):
		s.setModule(config.Ref{Name: path})
	default:
		if stem, _, beside := strings.Cut(filepath.Base(path), ".cases."); beside {
			s.setModule(config.Ref{Name: filepath.Join(filepath.Dir(path), stem+".wasm")})
		} else {
			s.setFolder(filepath.Dir(path))
		}
		s.guessed = true
		return s, path, nil
	}
	s.guessed = s.ref.Kind == "" && path == ""
	return s, casesOf(strings.TrimSuffix(s.ref.Name, filepath.Ext(s.ref.Name))), nil
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func (s *Suite) setModule(ref config.Ref) {
	base := strings.TrimSuffix(ref.Name, filepath.Ext(ref.Name))
	if s.ref, s.Name, s.source = ref, filepath.Base(base), ""; scaffold.IsSource(base) {
		s.source = base
	}
}

func (s *Suite) setFolder(dir string) {
	s.setModule(config.Ref{Name: dir + ".wasm"})
	s.guessed = true
}

func (s *Suite) read(path string) error {
	report := &conf.Report{}
	s.File, s.dir = s.space.show(path), filepath.Dir(path)
	root, _ := conf.Read(path, s.File, report)
	f := decodeFile(root, report)
	s.file = f
	if f.Ref != "" {
		ref, err := config.ParseRef(f.Ref)
		ref.Name = from(s.dir, ref.Name)
		switch {
		case err != nil:
			report.Fault(f.At("ref"), "%v", err)
		case !ref.IsModule():
			report.Fault(f.At("ref"), "cases run a module, so the ref starts with wasm:, wasi: or extism:")
		case s.guessed || s.ref.Kind == "" && sameFile(ref.Name, s.ref.Name):
			s.setModule(ref)
		}
	}
	if _, err := os.Stat(s.ref.Name); root != nil && s.source == "" && errors.Is(err, fs.ErrNotExist) {
		report.Fault(f.At("ref"), "there is no module %s; name one with `ref: wasm:PATH`, where PATH starts from this file", s.space.show(s.ref.Name))
	}
	if f.Grants != nil {
		for _, m := range slices.Concat(f.Grants.Dirs, f.Grants.Files) {
			s.checkFixture(m, report)
		}
	}
	return report.Err()
}

// checkFixture keeps a cases file, which may have come with someone else's plugin, from granting it more than its own fixtures.
func (s *Suite) checkFixture(m *config.Mount, r *conf.Report) {
	if m.Host == "" {
		return
	}
	host, err := filepath.EvalSymlinks(from(s.dir, m.Host))
	dir, _ := filepath.EvalSymlinks(s.dir)
	home, _ := filepath.EvalSymlinks(s.space.dir)
	switch {
	case err != nil:
		r.Fault(m.At("host"), "%s does not exist; the path starts from this file", m.Host)
	case !workspace.Within(host, dir) || workspace.Within(home, host) || workspace.Within(host, filepath.Join(home, workspace.StateDir)):
		r.Fault(m.At("host"), "a cases file grants only fixtures below its own folder; grant %s in %s", m.Host, config.FileName)
	}
	for name, secret := range s.space.config.Secrets {
		if file, _ := filepath.EvalSymlinks(s.space.path(secret.File)); secret.File != "" && err == nil && workspace.Within(file, host) {
			r.Fault(m.At("host"), "granting %s would let the plugin reach the file of secret %s", m.Host, name)
		}
	}
}

func from(dir, path string) string {
	if path = filepath.FromSlash(path); filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(dir, path)
}

func sameFile(a, b string) bool {
	x, errX := os.Stat(a)
	y, errY := os.Stat(b)
	return a == b || errX == nil && errY == nil && os.SameFile(x, y)
}
