package plugintest

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/workspace"
)

// space is what the user's workspace says, with no module loaded: other plugins need not be built.
type space struct {
	dir    string
	config *config.Config
	// top is lamina.yaml as it was written.
	top     map[string]any
	entries []*entry
}

// entry is a tool's or a layer's use of a module.
type entry struct {
	config.Plugin
	name    string
	isLayer bool
	pos     conf.Pos
	// keys is the entry as it was written.
	keys map[string]any
}

// readSpace reads the workspace in dir. A folder that is none has no entries.
func readSpace(dir string) (*space, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	w, report := &space{dir: dir, config: &config.Config{}}, &conf.Report{}
	if _, err := os.Stat(w.path(config.FileName)); os.IsNotExist(err) {
		_, err = os.Stat(dir)
		return w, err
	}
	root, _ := conf.Read(w.path(config.FileName), config.FileName, report)
	w.config = config.Decode(root, report)
	w.top, _ = root.Value().(map[string]any)
	add := func(e *entry, written any) {
		if e.keys, _ = written.(map[string]any); e.Target.IsModule() {
			w.entries = append(w.entries, e)
		}
	}
	for _, name := range config.Names(w.config.Tools) {
		t := w.config.Tools[name]
		add(&entry{Plugin: t.Plugin, name: name, pos: t.Pos()}, follow(w.top, []string{"tools", name}))
	}
	files, _ := os.ReadDir(w.path(workspace.StacksDir)) // Without the folder there are none.
	for _, f := range files {
		name := workspace.StacksDir + "/" + f.Name()
		if f.IsDir() || strings.HasPrefix(f.Name(), ".") || !workspace.IsStackFile(name) {
			continue
		}
		if root, _ := conf.Read(w.path(name), name, report); root != nil {
			written := root.Value()
			nodes, _ := follow(written, []string{"layers"}).([]any)
			if nodes == nil {
				nodes, _ = follow(written, []string{"nodes"}).([]any)
			}
			for i, n := range stack.Decode(root, w.config, report).Nodes {
				if i < len(nodes) {
					add(&entry{Plugin: n.Plugin, name: n.ID, isLayer: true, pos: n.Pos()}, nodes[i])
				}
			}
		}
	}
	return w, report.Err()
}

func (w *space) path(given string) string { return from(w.dir, given) }

// show returns a path as the workspace's files would write it.
func (w *space) show(path string) string {
	if rel, err := filepath.Rel(w.dir, path); err == nil && filepath.IsLocal(rel) {
		path = rel
	}
	return filepath.ToSlash(path)
}

// offers reports whether tool is the entry's name or, for a module that lists its own tools, lies under it.
func (e *entry) offers(tool string) bool {
	lists := e.Target.Kind == config.RefExtism && e.Target.Export == ""
	return !e.isLayer && (tool == e.name || lists && strings.HasPrefix(tool, e.name+"."))
}

func (w *space) toolEntry(tool string) *entry {
	if i := slices.IndexFunc(w.entries, func(e *entry) bool { return e.offers(tool) }); i >= 0 {
		return w.entries[i]
	}
	return nil
}

// subjectName is the tool or layer that a case names, or "".
func (s *Suite) subjectName(c *testCase) string {
	if c.isLayer {
		return cmp.Or(c.Layer, s.file.Layer)
	}
	return cmp.Or(c.Tool, s.file.Tool, s.onlyTool, s.ref.Export)
}

// entryFor returns the workspace's entry for what a case runs, or else an entry that grants nothing.
func (s *Suite) entryFor(c *testCase) (*entry, error) {
	name := s.subjectName(c)
	var uses []*entry
	var names []string
	for _, e := range s.space.entries {
		if e.isLayer == c.isLayer && sameFile(s.space.path(e.Target.Name), s.ref.Name) {
			uses, names = append(uses, e), append(names, e.name)
		}
	}
	for _, matches := range []func(*entry) bool{
		func(e *entry) bool { return e.name == name || e.offers(name) },
		func(e *entry) bool { return name != "" && e.Target.Export == name },
		func(e *entry) bool {
			return len(uses) == 1 && e.Target.Kind == config.RefExtism && e.Target.Export == ""
		},
	} {
		if i := slices.IndexFunc(uses, matches); i >= 0 {
			return uses[i], nil
		}
	}
	key := map[bool]string{false: "tool", true: "layer"}[c.isLayer]
	switch {
	case name == "" && len(uses) > 0 && !slices.ContainsFunc(uses, func(e *entry) bool { return e.name != uses[0].name }):
		return uses[0], nil
	case name == "" && len(uses) > 0:
		return nil, conf.Faults{{Pos: c.Pos(), Message: "say which " + key + " is meant: the workspace uses the module as " + strings.Join(names, ", ")}}
	case c.isLayer && len(uses) > 0:
		return nil, conf.Faults{{Pos: c.At("layer"), Message: conf.UnknownName("no stack uses the module as layer", name, names)}}
	}
	if name == "" {
		if name = s.Name; !config.ValidName(name) {
			name = "plugin"
		}
	}
	return &entry{name: name, isLayer: c.isLayer}, nil
}

// terms returns the keys of an entry that a case runs under, all but its ref, profile and grants.
func (r *runner) terms(e *entry, c *testCase) map[string]any {
	f, keys := r.suite.file, map[string]any{}
	for _, key := range []string{"config", "engine", "instance", "args", "env", "action", "input_schema", "output_schema", "reads", "writes", "controls"} {
		if v, ok := e.keys[key]; ok {
			keys[key] = v
		}
	}
	if n := cmp.Or(c.Config, f.Config); n != nil {
		keys["config"] = r.value(n)
	}
	for key, list := range map[string][]string{"args": f.Argv, "reads": f.Reads, "writes": f.Writes} {
		if list != nil && (c.isLayer || key == "args") {
			keys[key] = list
		}
	}
	if f.Env != nil {
		keys["env"] = f.Env
	}
	limits := map[string]any{}
	for _, given := range []any{e.keys["limits"], f.Limits.Value()} {
		object, _ := given.(map[string]any)
		maps.Copy(limits, object)
	}
	// Cases that expect a trap must not shut out the ones after them.
	keys["limits"] = jsonv.With(limits, "breaker_faults", jsonv.Int(0))
	return keys
}
