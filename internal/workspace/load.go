package workspace

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/internal/redact"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/search"
	"github.com/lamina-run/lamina/internal/secret"
	"github.com/lamina-run/lamina/internal/stack"
)

// Options is what Load needs besides the folder.
type Options struct {
	Sandbox *sandbox.Host
	// Layers and Tools are an embedding program's, and are reached by builtin:NAME.
	Layers map[string]plugin.LayerFunc
	Tools  map[string]plugin.ToolFunc
	// StackFile is one more stack file, which replaces any with its id.
	StackFile string
}

type loader struct {
	Options
	dir        string
	report     *conf.Report
	gen        *Generation
	config     *config.Config
	secrets    *secret.Set
	stackFiles []string
	// unreadableStacks says that some stack's id is not known, so an unknown id may be that one.
	unreadableStacks bool

	// mu guards the fields below and gen's, while modules load in parallel.
	mu sync.Mutex
	// inputs maps each file that was read to its digest.
	inputs  map[string]any
	tools   map[string]*gateway.Tool
	files   map[string]func() (*moduleFile, error)
	modules map[string]func() (*module, error)
	// broken holds the entries under tools that did not load, so that their uses are not reported too.
	broken []string
}

// Check reports a folder that is not a workspace.
func Check(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, config.FileName)); !errors.Is(err, fs.ErrNotExist) {
		return nil // Any other fault is reported when the file is read.
	}
	if _, err := os.Stat(filepath.Join(dir, "lamina.yml")); err == nil {
		return fmt.Errorf("%s has lamina.yml; rename it to %s", dir, config.FileName)
	}
	return fmt.Errorf("there is no %s in %s; run `lamina init` to make one, or name the workspace with -C", config.FileName, dir)
}

// Load reads the workspace in dir, an absolute path. If anything is wrong, the
// error is a conf.Faults with every fault that could be found.
func Load(ctx context.Context, dir string, opts Options) (*Generation, error) {
	l := &loader{
		Options: opts, dir: dir, report: &conf.Report{}, gen: &Generation{layers: map[*stack.Node]*Layer{}},
		inputs: map[string]any{}, tools: map[string]*gateway.Tool{},
		files: map[string]func() (*moduleFile, error){}, modules: map[string]func() (*module, error){},
	}
	root := l.read(filepath.Join(dir, config.FileName), config.FileName)
	l.config = config.Decode(root, l.report)
	l.gen.Config = l.config
	l.loadStacks()
	l.loadSecrets()
	l.bind(ctx)
	l.checkReferences()
	l.loadSources()
	if err := l.Sandbox.CacheError(); err != nil {
		l.report.Warn(conf.Pos{File: StateDir}, "modules are compiled at every start: %v", err)
	}
	if err := errors.Join(ctx.Err(), l.report.Err()); err != nil {
		return nil, errors.Join(err, l.gen.Close())
	}
	g := l.gen
	g.ID = jsonv.Digest(l.inputs)
	g.Gateway, g.Warnings = gateway.New(l.config, l.tools, g.ID), l.warnings()
	if err := l.makeRedactors(); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

func (l *loader) read(path, name string) *conf.Node {
	root, text := conf.Read(path, name, l.report)
	l.note(name, jsonv.DigestBytes(text))
	return root
}

func (l *loader) note(name, digest string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inputs[name] = digest
}

// path resolves a path that a file gives, with either kind of slash.
func (l *loader) path(given string) string {
	given = filepath.FromSlash(given)
	if filepath.IsAbs(given) {
		return filepath.Clean(given)
	}
	return filepath.Join(l.dir, given)
}

// plugins lists every entry that can have grants.
func (l *loader) plugins() []*config.Plugin {
	var entries []*config.Plugin
	for _, t := range l.config.Tools {
		entries = append(entries, &t.Plugin)
	}
	for _, s := range l.gen.Stacks {
		for _, n := range s.Nodes {
			entries = append(entries, &n.Plugin)
		}
	}
	return entries
}

func (l *loader) loadSecrets() {
	sources := map[string]secret.Source{}
	for name, s := range l.config.Secrets {
		if sources[name] = (secret.Source{Env: s.Env}); s.File != "" {
			sources[name] = secret.Source{File: l.path(s.File)}
		}
	}
	uses := map[string]conf.Pos{}
	for _, entry := range l.plugins() {
		for i, name := range entry.Grants.Secrets {
			uses[name] = entry.Grants.At("secrets", i)
		}
		for _, h := range entry.Grants.Hosts {
			if h.Secret != "" {
				uses[h.Secret] = h.At("secret")
			}
		}
	}
	for name := range uses {
		if _, listed := sources[name]; !listed {
			sources[name] = secret.Source{Env: name}
		}
	}
	var err error
	if l.secrets, err = secret.Load(sources); err != nil {
		l.report.Fault(l.config.At("secrets"), "%v", err)
	}
	for name, pos := range uses {
		if err := l.secrets.Fault(name); err != nil {
			l.report.Warn(pos, "secret %s has no value, so whatever needs it is refused: %v", name, err)
		}
	}
}

func (l *loader) loadSources() {
	var sources []search.Source
	for _, name := range config.Names(l.config.Sources) {
		entry := l.config.Sources[name]
		source := search.Source{Name: name, Dir: l.path(entry.Dir), Include: entry.Include}
		if entry.Dir == "" {
			continue
		}
		if info, err := os.Stat(source.Dir); err != nil || !info.IsDir() {
			l.report.Fault(entry.At("dir"), "source %q: %s is not a folder; make it, or correct the path, which starts from the workspace", name, entry.Dir)
		} else if err := source.Validate(); err != nil {
			l.report.Fault(entry.At("include"), "%v", err)
		}
		sources = append(sources, source)
	}
	l.gen.Search = search.New(sources)
}

func (l *loader) makeRedactors() (err error) {
	g, secrets := l.gen, l.secrets.Values()
	g.redactors = make(map[string]*redact.Redactor, len(l.config.Principals))
	for id, p := range l.config.Principals {
		if len(p.Redact) == 0 && len(secrets) == 0 {
			g.redactors[id] = nil
		} else if g.redactors[id], err = l.config.Redactor(p.Redact, secrets); err != nil {
			return err
		}
	}
	g.strictest, err = l.config.Redactor(l.config.RedactionRules(), secrets)
	return err
}

// checkReferences checks the names that routes give to tools and stacks.
func (l *loader) checkReferences() {
	for _, route := range l.config.Routes {
		if _, err := l.gen.Stack(route.Stack); route.Stack != "" && err != nil && !l.unreadableStacks {
			l.report.Fault(route.At("stack"), "%v", err)
		}
		for _, step := range route.Steps {
			failed := slices.ContainsFunc(l.broken, func(entry string) bool { return offers(entry, step.Tool) })
			if step.Tool != "" && l.tools[step.Tool] == nil && !failed {
				l.report.Unknown(step.At("tool"), "unknown tool", step.Tool, append(config.Names(l.tools), l.broken...))
			}
		}
	}
	if s := l.gen.Stacks[DefaultStack]; s.Fragment {
		_, err := l.gen.Stack(DefaultStack)
		l.report.Fault(s.At("stack_id"), "%v", err)
	}
}
