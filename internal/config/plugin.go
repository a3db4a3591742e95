package config

import (
	"path"
	"regexp"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/schema"
)

// Plugin holds the keys that a tool and a stack's layer entry share.
type Plugin struct {
	Ref    string     `conf:"ref,required"`
	Config *conf.Node `conf:"config"`
	// Profile adds a link to the chain. Without one a plugin can call no tool.
	Profile  string       `conf:"profile"`
	Grants   Grants       `conf:"grants"`
	Limits   PluginLimits `conf:"limits"`
	Engine   string       `conf:"engine"`
	Instance string       `conf:"instance"`
	// Args and Env are a WASI guest's arguments and environment.
	Args []string          `conf:"args"`
	Env  map[string]string `conf:"env"`

	// Target is Ref, parsed. Its Kind is empty if Ref is faulty.
	Target Ref
}

// Grants is what a plugin may reach outside its memory. Nothing is granted by default.
type Grants struct {
	conf.Place
	Dirs  []*Mount `conf:"dirs"`
	Files []*Mount `conf:"files"`
	Hosts []*Host  `conf:"hosts"`
	// Secrets are those that the plugin may read itself.
	Secrets []string `conf:"secrets"`
}

// Mount is a folder or file of the host, and where the guest sees it.
type Mount struct {
	conf.Place
	Host       string `conf:"host,required"`
	Guest      string `conf:"guest,required"`
	Write      bool   `conf:"write"`
	QuotaBytes int64  `conf:"quota_bytes,min=1"`
}

// Host is a host that a plugin may send HTTP requests to.
type Host struct {
	conf.Place
	Host string `conf:"host,required"`
	// Methods limits the requests. Empty allows all.
	Methods []string `conf:"methods"`
	// Addresses are the private addresses or ranges that the name may resolve to.
	Addresses []string `conf:"addresses"`
	// Secret is sent in Header after Prefix, and the plugin never sees it.
	Secret string `conf:"secret"`
	Header string `conf:"header"`
	Prefix string `conf:"prefix"`
}

// SetShorthand lets a host be written as a string.
func (h *Host) SetShorthand(host string) { h.Host = host }

// PluginLimits bounds one invocation. Zero takes the workspace's default.
type PluginLimits struct {
	conf.Place
	TimeoutMS      int64 `conf:"timeout_ms,min=1"`
	MemoryMB       int   `conf:"memory_mb,min=1,max=4096"`
	Fuel           int64 `conf:"fuel,min=1,max=1e18"`
	OutputBytes    int   `conf:"output_bytes,min=1,max=33554432"`
	HostCalls      int   `conf:"host_calls,min=1"`
	LogBytes       int   `conf:"log_bytes,min=1,max=33554432"`
	TableElements  int   `conf:"table_elements,min=1,max=10000000"`
	OpenFiles      int   `conf:"open_files,min=1,max=10000"`
	VarBytes       int   `conf:"var_bytes,min=1,max=1073741824"`
	Instances      int   `conf:"instances,min=1,max=10000"`
	KeyedInstances int   `conf:"keyed_instances,min=1,max=100000"`
	ResponseBytes  int64 `conf:"response_bytes,min=1,max=33554432"`
	// BreakerFaults in a row stop calls for BreakerCooldownMS. An explicit 0 turns the breaker off.
	BreakerFaults     *int  `conf:"breaker_faults"`
	BreakerCooldownMS int64 `conf:"breaker_cooldown_ms,min=1"`
}

// Check parses the ref and checks the keys against c. place is the entry's own.
func (p *Plugin) Check(place conf.Place, c *Config, r *conf.Report) {
	if p.Ref != "" {
		var err error
		if p.Target, err = ParseRef(p.Ref); err != nil {
			r.Fault(place.At("ref"), "%v", err)
		}
	}
	if _, ok := c.Profiles[p.Profile]; p.Profile != "" && !ok && !c.Unreadable {
		r.Unknown(place.At("profile"), "unknown profile", p.Profile, Names(c.Profiles))
	}
	checkEngine(place.At("engine"), p.Engine, r)
	r.OneOf(place.At("instance"), "instance", p.Instance, sandbox.PerCall, sandbox.PerRun, sandbox.PerPrincipal)
	for _, mounts := range [][]*Mount{p.Grants.Dirs, p.Grants.Files} {
		for _, m := range mounts {
			if m.Guest != "" && !path.IsAbs(m.Guest) {
				r.Fault(m.At("guest"), "guest must be an absolute path, such as /%s", m.Guest)
			}
		}
	}
	if p.Target.Kind == "" || p.Target.IsModule() {
		return
	}
	for _, key := range []string{"grants", "engine", "instance", "args", "env"} {
		if place.Has(key) {
			r.Fault(place.At(key), "%s applies to a Wasm module, and %s is not one", key, p.Ref)
		}
	}
}

func checkEngine(pos conf.Pos, engine string, r *conf.Report) {
	r.OneOf(pos, "engine", engine, sandbox.EngineWazero, sandbox.EngineWasmtime)
}

// Tool is an entry under tools.
type Tool struct {
	conf.Place
	Plugin
	Description string `conf:"description"`
	// Action defaults to write, whatever the plugin says of itself.
	Action abi.Action `conf:"action"`
	// Scopes are all needed to call the tool.
	Scopes    []string `conf:"scopes"`
	CostCents int64    `conf:"cost_cents"`
	// InputSchema and OutputSchema replace the plugin's own.
	InputSchema  *conf.Node `conf:"input_schema"`
	OutputSchema *conf.Node `conf:"output_schema"`
	// UnredactedArgs names the arguments that L6 leaves as they are.
	UnredactedArgs []string `conf:"unredacted_args"`

	Input, Output *schema.Schema
}

func (t *Tool) check(name string, c *Config, r *conf.Report) {
	checkName(t.Pos(), "tool", name, r)
	if strings.HasPrefix(name, ReservedPrefix) {
		r.Fault(t.Pos(), "names that start with %s are reserved", ReservedPrefix)
	}
	t.Check(t.Place, c, r)
	if t.Target.Kind == RefStack {
		r.Fault(t.At("ref"), "a tool cannot be a stack; use wasm:, extism:, wasi: or builtin:")
		t.Target = Ref{}
	}
	r.OneOf(t.At("action"), "action", string(t.Action), string(abi.ActionRead), string(abi.ActionWrite), string(abi.ActionIrreversible))
	if t.Action == "" {
		t.Action = abi.ActionWrite
	}
	checkScopes(t.Place, t.Scopes, r)
	t.Input, t.Output = compileSchema(t.InputSchema, "input_schema", r), compileSchema(t.OutputSchema, "output_schema", r)
}

var stepPattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_-]{0,127}$`)

// ValidStepID reports whether id can name a step. It has no dots, so that it can stand in a path.
func ValidStepID(id string) bool { return stepPattern.MatchString(id) }

// StepID is the id of a step that names none: its tool's name, with _ for each dot.
func StepID(tool string) string { return strings.ReplaceAll(tool, ".", "_") }
