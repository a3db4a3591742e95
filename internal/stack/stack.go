// Package stack reads AOCL stack files and turns them into checked graphs.
// A pipeline is the graph in which each layer has one edge, to the next.
package stack

import (
	"slices"
	"strconv"
	"strings"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/expr"
)

// The values of a stack's mode.
const (
	Pipeline = "pipeline"
	DAG      = "dag"
)

// Stack is a stack file and, once built, its graph.
type Stack struct {
	conf.Place
	ID          string    `conf:"stack_id,required"`
	Version     string    `conf:"version,required"`
	Mode        string    `conf:"mode,required"`
	Description string    `conf:"description"`
	Layers      []*Node   `conf:"layers"`
	Nodes       []*Node   `conf:"nodes"`
	Edges       []*Edge   `conf:"edges"`
	Defaults    Defaults  `conf:"defaults"`
	Bypass      Bypass    `conf:"bypass_policy"`
	Overrides   Overrides `conf:"policy_overrides"`

	// Order holds every node after all that lead to it, and otherwise in the
	// file's order. It is nil if the graph is faulty.
	Order []*Node
	// Entry is where a run starts.
	Entry *Node
	// Fragment says that the stack lacks gates of its own, and so runs only inside another.
	Fragment bool
	// Executes says that some node can call a tool.
	Executes bool

	byID map[string]*Node
}

// Defaults bounds a run of the stack.
type Defaults struct {
	BypassRoles []string `conf:"bypass_allowed_for_roles"`
	// MaxParallel bounds layers, and tool calls, under way at once. 0 allows no tool.
	MaxParallel int   `conf:"max_parallel_actions,max=10000"`
	TimeoutMS   int64 `conf:"timeout_ms,min=1"`
	// MaxRetries is how often L8 may send the work back to L7.
	MaxRetries int `conf:"max_retries,max=10"`
}

// Bypass says who may skip which layers.
type Bypass struct {
	conf.Place
	Roles []string `conf:"allowed_roles"`
	Never []string `conf:"never_bypass"`
	// AuditRequired is accepted for portability. Every bypass is recorded.
	AuditRequired bool       `conf:"audit_required"`
	GateException *Exception `conf:"gate_exception"`
}

// Exception lets privileged roles do without L1 and L3, as AOCL section 10.2 allows.
type Exception struct {
	conf.Place
	Roles  []string `conf:"roles,required"`
	Reason string   `conf:"reason,required"`
}

// Overrides tighten every run of the stack.
type Overrides struct {
	conf.Place
	ToolExecution string `conf:"tool_execution"`
	NetworkAccess string `conf:"network_access"`
	Mode          string `conf:"mode"`
}

// The stages that the engine treats specially. A node's stage is the N of an id that starts with "LN.".
const (
	NoStage  = -1
	Identity = 1
	Gate     = 3
	Plan     = 4
	Shape    = 6
	Execute  = 7
	Verify   = 8
	Respond  = 9
	Audit    = 10
)

// The control flags, as a layer entry's controls names them.
const (
	FlagHalt   = "halt_pipeline"
	FlagHITL   = "require_hitl"
	FlagBranch = "branch_to"
	FlagBypass = "bypass_layers"
)

// Node is a layer entry.
type Node struct {
	conf.Place
	ID string `conf:"id,required"`
	config.Plugin
	Enabled     *bool    `conf:"enabled"`
	Description string   `conf:"description"`
	Reads       []string `conf:"reads"`
	Writes      []string `conf:"writes"`
	// Controls lists the flags that the layer may set. Nil allows all.
	Controls []string `conf:"controls"`
	OnError  string   `conf:"on_error"`

	// Rank is the node's index in its stack's Order.
	Rank    int
	Stage   int
	In, Out []*Edge
	// Dormant says that no edge leads here from the entry, so only branch_to can.
	Dormant bool
	// Decides says that the node calls no tool, and is a gate or leads to one by such nodes.
	Decides bool
	Grant   bundle.Grant
	// Sub is the stack that a stack: ref names.
	Sub *Stack
}

// Disabled reports whether the entry is switched off.
func (n *Node) Disabled() bool { return n.Enabled != nil && !*n.Enabled }

// IsGate reports whether the node is an identity or a policy layer.
func (n *Node) IsGate() bool { return n.Stage == Identity || n.Stage == Gate }

// HoldsGate reports whether the node is a gate, or a sub-stack with one inside.
func (n *Node) HoldsGate() bool {
	return n.IsGate() || n.Sub != nil && slices.ContainsFunc(n.Sub.Nodes, (*Node).HoldsGate)
}

// IsBuiltin reports whether the node's ref is builtin:name.
func (n *Node) IsBuiltin(name string) bool {
	return n.Target.Kind == config.RefBuiltin && n.Target.Name == name
}

// Closes reports whether the node still runs once a run has stopped.
func (n *Node) Closes() bool { return n.Stage == Respond || n.Stage == Audit }

// Edge leads from one node to another.
type Edge struct {
	conf.Place
	From string `conf:"from,required"`
	To   string `conf:"to,required"`
	When string `conf:"when"`

	Source, Target *Node
	Condition      *expr.Program
}

// Node returns the node with an id, or nil.
func (s *Stack) Node(id string) *Node { return s.byID[id] }

// NodeIDs lists the nodes' ids.
func (s *Stack) NodeIDs() []string { return config.Names(s.byID) }

// Keeps reports whether never_bypass covers n, or a layer inside it.
func (s *Stack) Keeps(n *Node) bool {
	return slices.Contains(s.Bypass.Never, n.ID) || n.Sub != nil && len(n.Sub.Bypass.Never) > 0
}

// Restrictions returns what the stack takes away from every run that enters it.
func (s *Stack) Restrictions() bundle.Delta {
	var d bundle.Delta
	if s.Overrides.Mode != "" {
		d.Set(s.Overrides.Mode, "C5", "mode")
	}
	if s.Defaults.MaxParallel == 0 || s.Overrides.ToolExecution == "disabled" {
		d.Set(bundle.ModeAnalysis, "C5", "mode")
	}
	if s.Overrides.NetworkAccess == "disabled" {
		d.Set("disabled", "C4", "network_access")
	}
	return d
}

// Decode reads a parsed stack file and builds its graph, recording every fault.
func Decode(root *conf.Node, c *config.Config, r *conf.Report) *Stack {
	s := &Stack{Defaults: Defaults{MaxParallel: 8, TimeoutMS: 60_000}}
	conf.Decode(root, s, r)
	if s.ID != "" && !config.ValidName(s.ID) {
		r.Fault(s.At("stack_id"), "%q cannot name a stack; %s", s.ID, config.NameRule)
	}
	r.OneOf(s.Overrides.At("tool_execution"), "tool_execution", s.Overrides.ToolExecution, "enabled", "disabled")
	r.OneOf(s.Overrides.At("network_access"), "network_access", s.Overrides.NetworkAccess, "enabled", "disabled")
	r.OneOf(s.Overrides.At("mode"), "mode", s.Overrides.Mode, bundle.Modes()...)
	if !s.gather(c.Limits.StackNodes, r) {
		s.Nodes = nil
		return s
	}
	for _, n := range s.Nodes {
		n.check(c, r)
	}
	s.build(c.CEL, r)
	s.checkBypass(r)
	return s
}

// gather leaves the entries in Nodes whichever key held them.
func (s *Stack) gather(limit int, r *conf.Report) bool {
	r.OneOf(s.At("mode"), "mode", s.Mode, Pipeline, DAG)
	switch {
	case s.Mode == Pipeline && (s.Nodes != nil || s.Edges != nil):
		r.Fault(s.At("mode"), "a pipeline lists layers; use mode dag for nodes and edges")
		return false
	case s.Mode == DAG && s.Layers != nil:
		r.Fault(s.At("layers"), "a dag lists nodes and edges; use mode pipeline for layers")
		return false
	case s.Layers != nil:
		s.Mode, s.Nodes = Pipeline, s.Layers
	}
	switch {
	case len(s.Nodes) == 0:
		r.Fault(s.Pos(), "the stack is empty; list a pipeline's layers, or a dag's nodes")
	case len(s.Nodes) > limit:
		r.Fault(s.Nodes[limit].Pos(), "the stack has %d nodes, and the limit is %d (limits.stack_nodes)", len(s.Nodes), limit)
	case len(s.Edges) > edgesPerNode*limit:
		r.Fault(s.At("edges"), "the stack has %d edges, and the limit is %d times limits.stack_nodes", len(s.Edges), edgesPerNode)
	default:
		return true
	}
	return false
}

const edgesPerNode = 10

func stageOf(id string) int {
	prefix, _, found := strings.Cut(id, ".")
	digits, isLayer := strings.CutPrefix(prefix, "L")
	if n, err := strconv.Atoi(digits); found && isLayer && err == nil && n >= 0 && n <= Audit && strconv.Itoa(n) == digits {
		return n
	}
	return NoStage
}

func (n *Node) check(c *config.Config, r *conf.Report) {
	n.Stage = stageOf(n.ID)
	if n.ID != "" && !config.ValidName(n.ID) {
		r.Fault(n.At("id"), "%q cannot name a layer; %s", n.ID, config.NameRule)
	}
	n.Check(n.Place, c, r)
	r.OneOf(n.At("on_error"), "on_error", n.OnError, "fail", "skip")
	if n.IsGate() && n.OnError == "skip" {
		r.Fault(n.At("on_error"), "%s cannot have on_error: skip, which would turn a failed check into an allow; remove it", n.ID)
	}
	if n.Target.Kind == config.RefStack {
		for _, key := range []string{"config", "reads", "writes", "controls", "on_error"} {
			if n.Has(key) {
				r.Fault(n.At(key), "%s does not apply to a sub-stack; set it on the layers inside", key)
			}
		}
	}
	for i, flag := range n.Controls {
		r.OneOf(n.At("controls", i), "control flag", flag, FlagHalt, FlagHITL, FlagBranch, FlagBypass)
	}
	n.Grant = bundle.DefaultGrant()
	if n.Reads != nil {
		n.Grant.Reads = n.paths("reads", n.Reads, r)
	}
	if n.Writes != nil {
		n.Grant.Writes = n.paths("writes", n.Writes, r)
	}
	n.Grant.Plans = n.Stage == Plan || n.Stage == Shape ||
		slices.ContainsFunc(n.Grant.Writes, func(p bundle.Path) bool { return p.Under(bundle.Path{"C2", "plan"}) })
}

func (n *Node) paths(key string, dotted []string, r *conf.Report) []bundle.Path {
	var paths []bundle.Path
	for i, text := range dotted {
		if path, err := bundle.ParsePath(text); err != nil {
			r.Fault(n.At(key, i), "%s: %v", key, err)
		} else {
			paths = append(paths, path)
		}
	}
	return paths
}

func (s *Stack) checkBypass(r *conf.Report) {
	s.Bypass.Roles = append(s.Bypass.Roles, s.Defaults.BypassRoles...)
	for i, id := range s.Bypass.Never {
		if s.Node(id) == nil {
			r.Unknown(s.Bypass.At("never_bypass", i), "never_bypass names unknown layer", id, s.NodeIDs())
		}
	}
	if e := s.Bypass.GateException; e != nil {
		r.Warn(e.Pos(), "stack %q lets roles %v do without identity and policy layers: %s", s.ID, e.Roles, e.Reason)
	}
}
