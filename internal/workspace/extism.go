package workspace

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/extism"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/schema"
	"github.com/lamina-run/lamina/internal/textfile"
)

// startExport is a WASI command's entry point, which many Extism plugins export and few mean to be called.
const startExport = "_start"

// extismSpec returns the terms that an entry gives an Extism plugin.
func (l *loader) extismSpec(entry *config.Plugin, settings map[string]any) sandbox.ExtismSpec {
	spec := sandbox.ExtismSpec{Config: extism.Settings(settings), Secrets: map[string]string{}, Command: entry.Target.Export == startExport}
	for _, name := range entry.Grants.Secrets {
		if value, missing := l.secrets.Value(name); missing == nil {
			spec.Secrets[name] = value
		}
	}
	return spec
}

// warnWishes points out what a manifest allows and the entry does not grant.
func (l *loader) warnWishes(name string, pos conf.Pos, grants config.Grants, wishes abi.Grants) {
	l.warnUngranted(name, pos, grants, &abi.Description{Grants: abi.Grants{Dirs: wishes.Dirs}})
	for _, wish := range wishes.Hosts {
		if !slices.ContainsFunc(grants.Hosts, func(h *config.Host) bool { return overlaps(wish, h.Host) }) {
			l.report.Warn(pos, "%s asks for the host %q, which grants.hosts does not give it", name, textfile.Clip(wish, 100))
		}
	}
}

var schemeAndPort = regexp.MustCompile(`^[a-z]+://|:\d+$|[\[\]]`)

// overlaps reports whether a manifest's pattern and a grant, either of which may have a wildcard, are about the same host.
func overlaps(wish, grant string) bool {
	wish, grant = strings.ToLower(wish), schemeAndPort.ReplaceAllString(strings.ToLower(grant), "")
	narrower, _ := path.Match(wish, grant)
	wider, _ := path.Match(grant, wish)
	return narrower || wider
}

// Callable lists the exports of an Extism plugin that are meant to be called.
func Callable(p *sandbox.Plugin) []string {
	entries := p.Entries()
	if len(entries) == 1 {
		return entries
	}
	return slices.DeleteFunc(entries, func(name string) bool { return name == startExport })
}

// bindExtism returns one export as the entry's tool, one listed tool, or all that the plugin lists.
func (l *loader) bindExtism(base *gateway.Tool, m *plugin.Module, loaded *module) []*gateway.Tool {
	t, version, exports := base.Entry, plugin.MCPVersion(m.Sandbox), Callable(m.Sandbox)
	want := t.Target.Export
	if want == "" && version == 0 {
		if want = base.Name; len(exports) == 1 {
			want = exports[0]
		}
	}
	switch {
	case want != "" && slices.Contains(m.Sandbox.Entries(), want):
		base.Handler = plugin.Extism{Module: m, Export: want}
		return []*gateway.Tool{base}
	case version == 0 && t.Target.Export == "":
		l.report.Fault(t.At("ref"), "%s has several exports, so end the ref with one, as in #%s%s", t.Target.Name, textfile.Clip(exports[0], 100), conf.Suggest("", exports))
		return nil
	case version == 0:
		l.report.Unknown(t.At("ref"), t.Target.Name+" has no export", want, exports)
		return nil
	}
	listed, err := loaded.listTools()
	if err != nil {
		l.report.Fault(t.At("ref"), "%s: %v", t.Target.Name, err)
		return nil
	}
	if want == "" {
		return l.bindListed(base, plugin.MCPTool{Module: m, Version: version}, listed)
	}
	var names []string
	for _, info := range listed {
		if names = append(names, info.Name); info.Name != want {
			continue
		}
		if base.Handler = (plugin.MCPTool{Module: m, Version: version, Tool: want}); !l.adopt(base, info) {
			return nil
		}
		return []*gateway.Tool{base}
	}
	l.report.Unknown(t.At("ref"), t.Target.Name+" has no tool", want, names)
	return nil
}

var notInNames = regexp.MustCompile(`[^A-Za-z0-9_.-]`)

// bindListed offers each of a plugin's tools under the entry's name. One that cannot be is left out
// with a warning, so that a plugin's single oddity does not cost its other tools.
func (l *loader) bindListed(base *gateway.Tool, handler plugin.MCPTool, listed []abi.ToolInfo) (tools []*gateway.Tool) {
	t := base.Entry
	for _, key := range []string{"input_schema", "output_schema"} {
		if t.Has(key) {
			l.report.Fault(t.At(key), "%s is for one tool, and this entry offers all that its plugin lists; end the ref with #NAME", key)
			return nil
		}
	}
	// A tool whose name is fine keeps it, whatever another is renamed to.
	owners := map[string]int{}
	for i, info := range slices.Backward(listed) {
		owners[info.Name] = i
	}
	for i, info := range listed {
		tool, own := *base, textfile.Clip(info.Name, 100)
		plain := notInNames.ReplaceAllString(info.Name, "_")
		if _, taken := owners[plain]; !taken {
			owners[plain] = i
		}
		tool.Name, tool.Description = base.Name+"."+plain, cmp.Or(info.Description, base.Description)
		why := ""
		switch {
		case owners[plain] != i:
			why = "another has its name"
		case !config.ValidName(tool.Name):
			why = "its name is too long"
		case strings.HasPrefix(tool.Name, config.ReservedPrefix):
			why = "names that start with " + config.ReservedPrefix + " are reserved"
		default:
			why = listedSchemas(&tool, info)
		}
		if why != "" {
			l.report.Warn(t.At("ref"), "the plugin's tool %q is left out, because %s; it can have an entry of its own, whose ref ends in #NAME", own, why)
			continue
		}
		if plain != info.Name {
			l.report.Warn(t.At("ref"), "the plugin's tool %q is offered as %s", own, tool.Name)
		}
		l.warnAction(&tool, info)
		handler.Tool = info.Name
		tool.Handler = handler
		tools = append(tools, &tool)
	}
	if tools == nil {
		l.report.Fault(t.At("ref"), "%s lists %d tools, and none can be offered as %s.NAME; end the ref with #NAME, and give the entry its own schemas", t.Target.Name, len(listed), base.Name)
	}
	return tools
}

// listedSchemas gives a tool its plugin's schemas, or says why it cannot.
func listedSchemas(tool *gateway.Tool, info abi.ToolInfo) (why string) {
	compile := func(key string, source map[string]any) *schema.Schema {
		if source == nil {
			return nil
		}
		compiled, err := schema.Compile(source)
		if err != nil {
			why = "its " + key + " is not usable (" + textfile.Clip(err.Error(), 300) + ")"
		}
		return compiled
	}
	tool.Output, tool.Input = compile("output_schema", info.OutputSchema), compile("input_schema", info.InputSchema)
	return why
}
