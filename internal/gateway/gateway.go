// Package gateway is the one checkpoint that every tool call passes, whoever
// makes it. It holds the delegation chain and its budgets, decides, and writes
// the record. It knows nothing of Wasm.
package gateway

import (
	"context"
	"sync"
	"time"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/schema"
	"github.com/lamina-run/lamina/internal/trace"
)

// Handler runs a tool that the gateway has allowed. self is the tool's own
// authority, for whatever it asks of the host in turn.
type Handler interface {
	Call(ctx context.Context, self *Caller, args map[string]any) (any, error)
}

// Tool is something that can be called.
type Tool struct {
	Name, Description string
	// Entry is the tool's entry in lamina.yaml. One entry may offer several tools.
	Entry         *config.Tool
	Input, Output *schema.Schema
	Version       string
	// Module is the digest of the tool's code, and Sandbox what confines it.
	Module, Sandbox string
	// Mutates says that the tool can change something even if its action is read.
	Mutates bool
	Handler Handler

	cel        expr.Record
	argsSchema string
}

// Gateway holds the tools and rules of one configuration.
type Gateway struct {
	config     *config.Config
	tools      map[string]*Tool
	generation string
}

// New returns the gateway of the configuration whose digest is generation.
func New(c *config.Config, tools map[string]*Tool, generation string) *Gateway {
	for _, t := range tools {
		t.Mutates = t.Mutates || t.Entry.Action != abi.ActionRead
		t.cel = expr.ToolRecord(t.Name, t.Entry.Action, t.Entry.Scopes, t.Entry.CostCents)
		if t.Input != nil {
			t.argsSchema = jsonv.Digest(t.Input.Source)
		}
	}
	return &Gateway{config: c, tools: tools, generation: generation}
}

// Tool returns the tool with a name, or nil.
func (g *Gateway) Tool(name string) *Tool { return g.tools[name] }

// Names lists the tools.
func (g *Gateway) Names() []string { return config.Names(g.tools) }

// Run is the gateway's state for one run. It is safe for concurrent use.
type Run struct {
	gateway   *Gateway
	principal *config.Principal
	trace     *trace.Recorder
	root      *link
	// slots bounds the calls that layers have under way. A nested call rides in its caller's slot.
	slots chan struct{}

	// mu guards the fields below and every link's budget.
	mu      sync.Mutex
	links   int
	spend   trace.Spend
	wrote   bool
	stopped *failure.Failure
	held    *failure.Failure
}

// Start describes a run to the gateway.
type Start struct {
	Principal *config.Principal
	StackID   string
	// Parallel bounds the calls that layers have under way at once.
	Parallel int
	Trace    *trace.Recorder
}

// Begin makes link 0: the stack, with the principal's grant.
func (g *Gateway) Begin(s Start) *Run {
	r := &Run{gateway: g, principal: s.Principal, trace: s.Trace, slots: make(chan struct{}, max(1, s.Parallel))}
	r.spend.BudgetCents = s.Principal.BudgetCents
	r.root = rootLink(s, time.Now())
	return r
}

// Stop refuses every later call. The first reason is kept.
func (r *Run) Stop(why *failure.Failure) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped == nil {
		r.stopped = why
	}
}

// hold stops the run for a reason that no plugin may swallow.
func (r *Run) hold(why *failure.Failure) {
	r.Stop(why)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.held == nil {
		r.held = why
	}
}

// Held returns why the run must end, however its layers took the refusal: a
// call needs approval, or the ledger failed. It is nil otherwise.
func (r *Run) Held() *failure.Failure {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.held
}

// Wrote reports whether something has started that may have changed the world.
func (r *Run) Wrote() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.wrote
}

// Spend returns what the run has used so far.
func (r *Run) Spend() trace.Spend {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.spend
}
