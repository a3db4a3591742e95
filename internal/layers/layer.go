// Package layers defines what a layer is given and gives back, and holds the
// built-in layers L0 to L10 and the two built-in branches.
package layers

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/ingress"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/redact"
	"github.com/lamina-run/lamina/internal/search"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/store"
	"github.com/lamina-run/lamina/internal/trace"
)

// Layer is one node's code. One value serves all runs at once.
type Layer interface {
	Run(ctx context.Context, in *Input) (Output, error)
}

// Ledger is the record of all runs, as one run uses it.
type Ledger interface {
	trace.Sink
	Find(ctx context.Context, principal, envelopeID string) ([]byte, bool, error)
	Ping(ctx context.Context) error
}

var _ Ledger = (*ledger.Ledger)(nil)

// Run is what every layer of one run shares.
type Run struct {
	ID   string
	Task *ingress.Task
	// Principal is never nil. One that is not Known has its name and no authority.
	Principal *config.Principal
	Known     bool
	Redactor  *redact.Redactor
	// Route is nil when none matches.
	Route *config.Route
	Stack *stack.Stack

	Generation string
	Config     *config.Config
	Gateway    *gateway.Gateway
	Calls      *gateway.Run
	Trace      *trace.Recorder
	Search     *search.Index
	Store      *store.Store
	Ledger     Ledger

	// cacheKey is left by L2 on a miss, for L10 to store the result under.
	cacheKey atomic.Pointer[string]
}

// Input is one activation of a layer.
type Input struct {
	*Run
	Node *stack.Node
	// Within is the stack that holds Node, which may be a sub-stack.
	Within  *stack.Stack
	Context *bundle.Bundle
	Control abi.Control
	Caller  *gateway.Caller
	// Attempt counts the times that L8 has sent the work back.
	Attempt int
	// RetryTo is the layer that an L8 layer may name in branch_to, or empty.
	RetryTo string
	// Ending is the code of the error that the run will end with, or empty.
	Ending failure.Code
}

// Output is what a layer did.
type Output struct {
	Decisions []abi.Decision
	Delta     bundle.Delta
	Control   abi.Control
	Refs      []string
	// Verdict is an L8 layer's finding.
	Verdict *trace.Verification
	// Failure ends the run with this error. Unlike a returned error it is the
	// layer's decision, so on_error does not apply.
	Failure *failure.Failure
}

func (o *Output) decide(code, format string, args ...any) {
	o.Decisions = append(o.Decisions, abi.Decision{Code: code, Reason: fmt.Sprintf(format, args...)})
}

// refuse ends the run with f, under a decision code.
func (o *Output) refuse(code string, f *failure.Failure) (Output, error) {
	o.decide(code, "%s", f.Message)
	o.Failure, o.Control.HaltPipeline = f, true
	return *o, nil
}

func decided(code, format string, args ...any) (Output, error) {
	var out Output
	out.decide(code, format, args...)
	return out, nil
}

func (in *Input) vars(results map[string]any) *expr.Vars {
	return &expr.Vars{Context: in.Context, Principal: in.Principal.CEL, Results: results}
}

// The built-in layers that the engine needs to know by name.
const (
	BuiltinNormalize = "l0.normalize"
	BuiltinRespond   = "l9.respond"
	BuiltinAudit     = "l10.audit"
)

// builtins gives each built-in layer with its default configuration.
func builtins() map[string]Layer {
	return map[string]Layer{
		BuiltinNormalize:       &normalize{},
		stack.BuiltinIdentity:  &identity{},
		"l2.router":            &router{},
		stack.BuiltinPolicy:    &policy{},
		"l4.plan":              &planner{},
		"l5.context":           &retriever{Limit: search.DefaultLimit, ExcerptBytes: search.DefaultExcerptBytes, Notes: 20},
		"l6.shape":             &shaper{},
		stack.BuiltinDelegate:  &executor{},
		"l8.verify":            &verifier{},
		BuiltinRespond:         &responder{},
		BuiltinAudit:           &auditor{},
		stack.BuiltinAlertFast: &alertFast{TimeoutMS: 5000},
		"branch.restricted":    &restricted{},
	}
}

// Names lists the built-in layers.
func Names() []string { return config.Names(builtins()) }

// checker is a built-in layer whose config needs more than decoding.
type checker interface {
	check(c *config.Config, r *conf.Report)
}

// Builtin returns the built-in layer that n names, configured, or nil if there is none.
func Builtin(n *stack.Node, c *config.Config, r *conf.Report) Layer {
	layer := builtins()[n.Target.Name]
	if layer == nil {
		return nil
	}
	if n.Config != nil && config.Object(n.Config, "config", r) != nil {
		conf.Decode(n.Config, layer, r)
	}
	if l, ok := layer.(checker); ok {
		l.check(c, r)
	}
	for _, key := range []string{"reads", "writes", "controls"} {
		if n.Has(key) {
			r.Fault(n.At(key), "%s applies to a plugin, and %s is the host's own code; remove it", key, n.Ref)
		}
	}
	for stage, name := range map[int]string{stack.Identity: stack.BuiltinIdentity, stack.Gate: stack.BuiltinPolicy} {
		if n.Stage == stage && n.Target.Name != name {
			r.Fault(n.At("ref"), "%s counts as a gate, and %s is not one; use builtin:%s, or give the layer another id", n.ID, n.Ref, name)
		}
	}
	return layer
}
