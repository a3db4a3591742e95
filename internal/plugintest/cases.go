// Package plugintest runs a plugin's cases against its built module, and times
// it. The module runs in the real sandbox, behind the real gateway, in a scratch
// workspace whose tools, hosts and secrets are mocks and whose record is never kept.
package plugintest

import (
	"regexp"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
)

// file is a cases file. Its keys from Grants on replace those of the plugin's entry in the workspace.
type file struct {
	conf.Place
	Ref string `conf:"ref"`
	setting
	Grants *config.Grants    `conf:"grants"`
	Limits *conf.Node        `conf:"limits"`
	Reads  []string          `conf:"reads"`
	Writes []string          `conf:"writes"`
	Argv   []string          `conf:"argv"`
	Env    map[string]string `conf:"env"`
	Cases  []*testCase       `conf:"cases"`
}

// setting holds the keys that a file gives to all its cases, and a case to itself.
type setting struct {
	Tool    string            `conf:"tool"`
	Layer   string            `conf:"layer"`
	Config  *conf.Node        `conf:"config"`
	Secrets map[string]string `conf:"secrets"`
	Mocks   []*toolMock       `conf:"mocks"`
	Fetch   []*fetchMock      `conf:"fetch"`
}

type testCase struct {
	conf.Place
	Name string `conf:"name,required"`
	setting
	Args    *conf.Node `conf:"args"`
	Context *conf.Node `conf:"context"`
	Control control    `conf:"control"`
	Expect  *conf.Node `conf:"expect"`

	expect  expectation
	isLayer bool
}

type control struct {
	HaltPipeline bool     `conf:"halt_pipeline"`
	RequireHITL  bool     `conf:"require_hitl"`
	BranchTo     string   `conf:"branch_to"`
	BypassLayers []string `conf:"bypass_layers"`
}

// toolCall picks out calls: by the tool, the profile that they are delegated to, and some of their arguments.
type toolCall struct {
	conf.Place
	Tool string     `conf:"tool,required"`
	As   string     `conf:"as"`
	Args *conf.Node `conf:"args"`
}

// SetShorthand implements conf.Shorthand.
func (c *toolCall) SetShorthand(tool string) { c.Tool = tool }

type toolMock struct {
	Place  conf.Place
	Tool   string     `conf:"tool,required"`
	As     string     `conf:"as"`
	Args   *conf.Node `conf:"args"`
	Result *conf.Node `conf:"result"`
	Error  *refusal   `conf:"error"`
}

type refusal struct {
	conf.Place
	Code    string `conf:"code,required"`
	Message string `conf:"message"`
	Rule    string `conf:"rule"`
	Hint    string `conf:"hint"`
}

// SetShorthand implements conf.Shorthand.
func (r *refusal) SetShorthand(code string) { r.Code = code }

type fetchMock struct {
	conf.Place
	Method  string            `conf:"method"`
	Path    string            `conf:"path,required"`
	Status  int               `conf:"status,min=200,max=599"`
	Headers map[string]string `conf:"headers"`
	Body    *conf.Node        `conf:"body"`
}

var accpCode = regexp.MustCompile(`^E[0-9]{4}$`)

// minSecretBytes is the shortest value that the host takes as a secret.
const minSecretBytes = 6

// decodeFile records every fault of a parsed cases file.
func decodeFile(root *conf.Node, r *conf.Report) *file {
	f := &file{}
	conf.Decode(root, f, r)
	f.check(f.Place, r)
	conf.Decode(f.Limits, &config.PluginLimits{}, r)
	for key, paths := range map[string][]string{"reads": f.Reads, "writes": f.Writes} {
		for i, path := range paths {
			if _, err := bundle.ParsePath(path); err != nil {
				r.Fault(f.At(key, i), "%v", err)
			}
		}
	}
	if f.Tool != "" && f.Layer != "" {
		r.Fault(f.At("layer"), "give tool or layer here, and the other in the cases that need it")
	}
	names := map[string]bool{}
	for _, c := range f.Cases {
		if names[c.Name] && c.Name != "" {
			r.Fault(c.At("name"), "another case is named %q; rename one", c.Name)
		}
		names[c.Name] = true
		c.check(c.Place, r)
		config.Object(c.Args, "args", r)
		checkContext(c.Context, "context", r)
		c.expect.decode(c.Expect, r)
		c.isLayer = c.layerKey() != ""
		if c.isLayer && c.toolKey() != "" {
			r.Fault(c.Pos(), "%s is for a tool and %s is for a layer; a case runs one of them", c.toolKey(), c.layerKey())
		}
	}
	f.settle(f.Cases)
	return f
}

// settle decides what is run by those of cases whose keys do not say: the same as by the rest of the file.
func (f *file) settle(cases []*testCase) {
	ofLayer := f.Layer != "" || f.Tool == "" && slices.ContainsFunc(f.Cases, func(c *testCase) bool { return c.isLayer })
	for _, c := range cases {
		c.isLayer = c.isLayer || ofLayer && c.toolKey() == ""
	}
}

func (s *setting) check(place conf.Place, r *conf.Report) {
	name := func(pos conf.Pos, what, name string) {
		if name != "" && !config.ValidName(name) {
			r.Fault(pos, "%q cannot name a %s; %s", name, what, config.NameRule)
		}
	}
	name(place.At("tool"), "tool", s.Tool)
	name(place.At("layer"), "layer", s.Layer)
	config.Object(s.Config, "config", r)
	for key, value := range s.Secrets {
		if len(strings.TrimSpace(value)) < minSecretBytes {
			r.Fault(place.At("secrets", key), "a secret has at least %d bytes, so that the host can keep it out of results", minSecretBytes)
		}
	}
	for _, m := range s.Mocks {
		name(m.Place.At("tool"), "tool", m.Tool)
		name(m.Place.At("as"), "profile", m.As)
		config.Object(m.Args, "args", r)
		if m.Error != nil && m.Result != nil {
			r.Fault(m.Place.At("error"), "a mock has a result or an error, not both")
		}
		if m.Error != nil && !accpCode.MatchString(m.Error.Code) {
			r.Fault(m.Error.Pos(), "a mock's error has an ACCP code, such as E5001 for a refusal, E2003 for a spent budget or E4002 for a failure")
		}
	}
	for _, m := range s.Fetch {
		if !strings.HasPrefix(m.Path, "/") {
			r.Fault(m.At("path"), "path starts with /; the plugin reaches it at %s/PATH", serverMark)
		}
	}
}

// maxDepth is above any nesting that a file can hold.
const maxDepth = 128

func checkContext(n *conf.Node, key string, r *conf.Report) {
	if _, err := bundle.ParseDelta(config.Object(n, key, r), maxDepth); err != nil {
		r.Fault(n.Pos(), "%s: %v", key, err)
	}
}

func (c *testCase) toolKey() string {
	return c.firstOf([]string{"tool", "args"}, "result", "result_has")
}

func (c *testCase) layerKey() string {
	return c.firstOf([]string{"layer", "context", "control"}, "decisions", "context", "delta", "control", "refs")
}

func (c *testCase) firstOf(own []string, expected ...string) string {
	if i := slices.IndexFunc(own, c.Has); i >= 0 {
		return own[i]
	}
	if i := slices.IndexFunc(expected, c.expect.gives); i >= 0 {
		return "expect." + expected[i]
	}
	return ""
}
