package workspace

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/internal/schema"
	"github.com/lamina-run/lamina/internal/stack"
)

// builtinVersion is the version of the built-in layers, and of a plugin that states none.
const builtinVersion = "0.1"

// bind finds the code for every tool and every node. Modules compile in parallel.
func (l *loader) bind(ctx context.Context) {
	var group errgroup.Group
	// More than the cores, since entries that share a module only wait for it.
	group.SetLimit(4 * runtime.GOMAXPROCS(0))
	run := func(entry *config.Plugin, job func()) {
		if entry.Target.IsModule() {
			group.Go(func() error { job(); return nil })
		} else {
			job()
		}
	}
	for name, t := range l.config.Tools {
		run(&t.Plugin, func() { l.addTools(name, t, l.bindTool(ctx, name, t)) })
	}
	for _, s := range l.gen.Stacks {
		for _, n := range s.Nodes {
			run(&n.Plugin, func() {
				layer := l.bindLayer(ctx, n)
				l.mu.Lock()
				defer l.mu.Unlock()
				l.gen.layers[n] = layer
			})
		}
	}
	_ = group.Wait() // Faults are in the report.
}

func (l *loader) bindLayer(ctx context.Context, n *stack.Node) *Layer {
	layer, name := &Layer{Version: builtinVersion}, "layer "+n.ID
	switch ref := n.Target; {
	case n.Sub != nil:
		layer.Version = n.Sub.Version
	case ref.Kind == config.RefBuiltin && l.Layers[ref.Name] != nil:
		layer.Layer = plugin.NativeLayer{Native: l.native(name, &n.Plugin), Func: l.Layers[ref.Name]}
	case ref.Kind == config.RefBuiltin:
		if layer.Layer, layer.Builtin = layers.Builtin(n, l.config, l.report), true; layer.Layer == nil {
			l.report.Unknown(n.At("ref"), "unknown ref", n.Ref, prefixed(append(layers.Names(), config.Names(l.Layers)...)))
		}
	case ref.Kind == config.RefExtism || ref.Kind == config.RefWASI:
		l.report.Fault(n.At("ref"), "a layer speaks the Lamina ABI, so its ref is wasm:; list %s under tools instead", n.Ref)
	case ref.Kind == config.RefWasm && !n.Disabled():
		m, loaded := l.use(ctx, name, n.Place, &n.Plugin)
		if m == nil {
			break
		}
		layer.Layer, layer.Module = plugin.Layer{Module: m}, loaded.digest
		if d := loaded.description; d != nil {
			if layer.Version = cmp.Or(loaded.version(), layer.Version); !d.Layer {
				l.report.Fault(n.At("ref"), "%s offers tools and no layer; list it under tools in %s", ref.Name, config.FileName)
			}
		}
	}
	return layer
}

func prefixed(names []string) []string {
	refs := make([]string, len(names))
	for i, name := range names {
		refs[i] = config.RefBuiltin + ":" + name
	}
	return refs
}

func (l *loader) native(name string, entry *config.Plugin) plugin.Native {
	return plugin.Native{
		Name: name, Config: config.Object(entry.Config, "config", l.report), Timeout: l.timeout(entry), Nesting: l.config.Limits.Nesting,
	}
}

func (l *loader) timeout(entry *config.Plugin) time.Duration {
	return time.Duration(cmp.Or(entry.Limits.TimeoutMS, l.config.Limits.PluginTimeoutMS)) * time.Millisecond
}

// offers reports whether a tool's name is an entry's own or lies under it.
func offers(entry, tool string) bool { return tool == entry || strings.HasPrefix(tool, entry+".") }

func (l *loader) addTools(entry string, t *config.Tool, tools []*gateway.Tool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(tools) == 0 {
		l.broken = append(l.broken, entry)
	}
	for _, tool := range tools {
		if other := l.tools[tool.Name]; other != nil {
			lines := []int{other.Entry.Pos().Line, t.Pos().Line}
			pos := t.Pos()
			pos.Line = slices.Max(lines)
			l.report.Fault(pos, "the entry on line %d also offers the tool %q; rename one of them", slices.Min(lines), tool.Name)
		}
		l.tools[tool.Name] = tool
	}
}

// bindTool returns the tools that an entry offers, or none after recording why.
func (l *loader) bindTool(ctx context.Context, name string, t *config.Tool) []*gateway.Tool {
	tool := &gateway.Tool{Name: name, Description: t.Description, Entry: t, Input: t.Input, Output: t.Output}
	ref := t.Target
	if ref.Kind == config.RefBuiltin {
		if l.Tools[ref.Name] == nil {
			l.report.Unknown(t.At("ref"), "no Go tool is registered for ref", t.Ref, prefixed(config.Names(l.Tools)))
			return nil
		}
		tool.Handler, tool.Sandbox = plugin.NativeTool{Native: l.native("tool "+name, &t.Plugin), Func: l.Tools[ref.Name], Tool: name}, "none"
		return []*gateway.Tool{tool}
	}
	if !ref.IsModule() {
		return nil
	}
	m, loaded := l.use(ctx, "tool "+name, t.Place, &t.Plugin)
	if m == nil {
		return nil
	}
	tool.Module, tool.Version, tool.Sandbox, tool.Mutates = loaded.digest, loaded.version(), loaded.sandbox, m.Writes
	if ref.Kind == config.RefWASI {
		tool.Handler = plugin.Command{Module: m}
		return []*gateway.Tool{tool}
	}
	if ref.Kind == config.RefExtism {
		return l.bindExtism(tool, m, loaded)
	}
	info, ok := l.pickTool(name, t, loaded.description)
	if !ok || !l.adopt(tool, info) {
		return nil
	}
	tool.Handler = plugin.Tool{Module: m, Export: info.Name}
	return []*gateway.Tool{tool}
}

// pickTool finds which of a module's tools an entry means: the ref's #name, the entry's own name, or the only one.
func (l *loader) pickTool(name string, t *config.Tool, d *abi.Description) (abi.ToolInfo, bool) {
	want := cmp.Or(t.Target.Export, name)
	if d == nil {
		return abi.ToolInfo{Name: want}, true
	}
	var names []string
	for _, info := range d.Tools {
		if info.Name == want || len(d.Tools) == 1 && t.Target.Export == "" {
			return info, true
		}
		names = append(names, info.Name)
	}
	if names == nil {
		l.report.Fault(t.At("ref"), "%s offers no tool; a layer is used in a stack", t.Target.Name)
	} else {
		l.report.Unknown(t.At("ref"), "add #NAME to the ref, since "+t.Target.Name+" has no tool", want, names)
	}
	return abi.ToolInfo{}, false
}

func (l *loader) warnAction(tool *gateway.Tool, info abi.ToolInfo) {
	t, harm := tool.Entry, []abi.Action{abi.ActionRead, abi.ActionWrite, abi.ActionIrreversible}
	if t.Has("action") && slices.Index(harm, info.Action) > slices.Index(harm, t.Action) {
		l.report.Warn(t.At("action"), "tool %s is listed as %s, and its plugin calls it %s", tool.Name, t.Action, info.Action)
	}
}

// adopt takes a tool's description and schemas from its plugin where the entry gives none.
func (l *loader) adopt(tool *gateway.Tool, info abi.ToolInfo) bool {
	t := tool.Entry
	tool.Description = cmp.Or(tool.Description, info.Description)
	l.warnAction(tool, info)
	ok := true
	compile := func(key string, into **schema.Schema, source map[string]any) {
		if t.Has(key) || source == nil {
			return
		}
		var err error
		if *into, err = schema.Compile(source); err != nil {
			l.report.Fault(t.At("ref"), "the plugin's %s for %s is not usable: %v; give the entry its own %s", key, info.Name, err, key)
			ok = false
		}
	}
	compile("input_schema", &tool.Input, info.InputSchema)
	compile("output_schema", &tool.Output, info.OutputSchema)
	return ok
}
