// Package config is lamina.yaml: its keys, their defaults and the checks that
// need nothing but the file. docs/configuration.md is the reference.
package config

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/internal/redact"
	"github.com/lamina-run/lamina/internal/schema"
)

// FileName is the file that makes a folder a workspace.
const FileName = "lamina.yaml"

// Config is lamina.yaml.
type Config struct {
	conf.Place
	Principals map[string]*Principal `conf:"principals,required"`
	Profiles   map[string]*Profile   `conf:"profiles"`
	Tools      map[string]*Tool      `conf:"tools"`
	Routes     []*Route              `conf:"routes"`
	Policy     []*Rule               `conf:"policy"`
	Sources    map[string]*Source    `conf:"sources"`
	Redaction  map[string]*Redaction `conf:"redaction"`
	Secrets    map[string]*Secret    `conf:"secrets"`
	Audit      Audit                 `conf:"audit"`
	Limits     Limits                `conf:"limits"`
	// Engine runs every plugin that names none.
	Engine string `conf:"engine"`

	// Unreadable says that the file could not be parsed, so nothing is known of its names.
	Unreadable bool
	// CEL compiles this configuration's expressions, its stacks' too.
	CEL *expr.Compiler
}

// Source is a folder of documents that L5 searches.
type Source struct {
	conf.Place
	Dir string `conf:"dir,required"`
	// Scopes are all needed to see the source.
	Scopes  []string `conf:"scopes"`
	Include []string `conf:"include"`
}

// Redaction is a rule that principals can name beside the built-in ones.
type Redaction struct {
	conf.Place
	Pattern string   `conf:"pattern"`
	Keys    []string `conf:"keys"`
}

// Secret says where a value is kept. One that is not listed is the environment variable of its name.
type Secret struct {
	conf.Place
	Env  string `conf:"env"`
	File string `conf:"file"`
}

// Audit shapes the trace.
type Audit struct {
	conf.Place
	// Link is "root", where each event replies to the task, or "span", where it replies to the event before.
	Link string `conf:"link"`
	// InlineBytes is the largest value that an event holds. A larger one is given by its digest.
	InlineBytes int `conf:"inline_bytes,min=64"`
}

// Limits bounds input. Whatever passes one is refused by its name.
type Limits struct {
	TaskBytes       int   `conf:"task_bytes,min=256,max=33554432"`
	FrameBytes      int   `conf:"frame_bytes,min=256,max=33554432"`
	Nesting         int   `conf:"nesting,min=4,max=512"`
	ModuleBytes     int64 `conf:"module_bytes,min=8,max=67108864"`
	StackNodes      int   `conf:"stack_nodes,min=1,max=100000"`
	ChainDepth      int   `conf:"chain_depth,min=1,max=100"`
	HostCalls       int   `conf:"host_calls,min=1"`
	PluginMemoryMB  int   `conf:"plugin_memory_mb,min=1,max=4096"`
	PluginTimeoutMS int64 `conf:"plugin_timeout_ms,min=1"`
	CELCost         int64 `conf:"cel_cost,min=1"`
}

// Decode reads a parsed lamina.yaml, recording every fault. The result is
// usable for further checks even when there were faults, and when root is nil.
func Decode(root *conf.Node, r *conf.Report) *Config {
	c := &Config{
		Audit: Audit{Link: "root", InlineBytes: 4096},
		Limits: Limits{
			TaskBytes: 4 << 20, FrameBytes: 8 << 20, Nesting: 64, ModuleBytes: 64 << 20, StackNodes: 1000,
			ChainDepth: 10, HostCalls: 1000, PluginMemoryMB: 64, PluginTimeoutMS: 5000, CELCost: 1_000_000,
		},
	}
	conf.Decode(root, c, r)
	c.Unreadable = root == nil
	c.CEL = expr.NewCompiler(c.Limits.CELCost)
	r.OneOf(c.Audit.At("link"), "audit.link", c.Audit.Link, "root", "span")
	checkEngine(c.At("engine"), c.Engine, r)
	if c.Principals != nil && len(c.Principals) == 0 {
		r.Fault(c.At("principals"), "principals is empty; add `local`, who runs the command line")
	}
	c.checkAuthority(r)
	for name, t := range c.Tools {
		t.check(name, c, r)
	}
	for _, route := range c.Routes {
		route.check(c, r)
	}
	c.checkPolicy(r)
	for name, s := range c.Sources {
		checkName(s.Pos(), "source", name, r)
		checkScopes(s.Place, s.Scopes, r)
	}
	for name, rule := range c.Redaction {
		if _, err := redact.New(nil, []redact.Custom{rule.custom(name)}, nil); err != nil {
			r.Fault(rule.Pos(), "%v", err)
			delete(c.Redaction, name)
		}
	}
	for name, s := range c.Secrets {
		if (s.Env == "") == (s.File == "") {
			r.Fault(s.Pos(), "secret %q needs one of env and file", name)
		}
	}
	return c
}

func (rule *Redaction) custom(name string) redact.Custom {
	return redact.Custom{Name: name, Pattern: rule.Pattern, Keys: rule.Keys}
}

// Redactor builds the redactor for the named rules, which also hides secrets.
func (c *Config) Redactor(names, secrets []string) (*redact.Redactor, error) {
	var custom []redact.Custom
	for _, name := range Names(c.Redaction) {
		custom = append(custom, c.Redaction[name].custom(name))
	}
	return redact.New(names, custom, secrets)
}

// RedactionRules lists the built-in and configured rules.
func (c *Config) RedactionRules() []string { return append(redact.Builtin(), Names(c.Redaction)...) }

// Names returns a map's keys in order.
func Names[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

var namePattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$`)

// ValidName reports whether name can name a tool, profile, source, stack or layer.
func ValidName(name string) bool { return namePattern.MatchString(name) }

// NameRule says what ValidName asks for.
const NameRule = "use up to 128 letters, digits, dots, dashes and underscores"

func checkName(pos conf.Pos, what, name string, r *conf.Report) {
	if !ValidName(name) {
		r.Fault(pos, "%q cannot name a %s; %s", name, what, NameRule)
	}
}

// checkPatterns finds what ADCS reads as ordinary characters, and people do not: a space, or a star in the middle.
func checkPatterns(place conf.Place, key string, patterns []string, r *conf.Report) {
	for i, p := range patterns {
		if strings.ContainsFunc(p, unicode.IsSpace) {
			r.Fault(place.At(key, i), "%q in %s has a space in it; separate entries with commas", p, key)
		}
		if strings.Contains(strings.TrimSuffix(p, ".*"), "*") {
			r.Warn(place.At(key, i), "%q in %s matches only itself: the one wildcard is a final .*, as in backup.*", p, key)
		}
	}
}

// checkScopes checks the scopes that something requires of its callers.
func checkScopes(place conf.Place, scopes []string, r *conf.Report) {
	for i, s := range scopes {
		if strings.Contains(s, "*") {
			r.Warn(place.At("scopes", i), "required scope %q is not a pattern: only a caller granted all of it passes", s)
		}
	}
}

func compileSchema(n *conf.Node, key string, r *conf.Report) *schema.Schema {
	if n == nil {
		return nil
	}
	s, err := schema.Compile(n.Value())
	if err != nil {
		r.Fault(n.Pos(), "%s is not a usable JSON Schema: %v", key, err)
	}
	return s
}

// Object returns a node that must be a mapping as users' JSON, or nil.
func Object(n *conf.Node, key string, r *conf.Report) map[string]any {
	object, ok := n.Value().(map[string]any)
	if n != nil && !ok {
		r.Fault(n.Pos(), "%s must be a mapping of keys to values", key)
	}
	return object
}
