// Package engine takes one task through one stack. It schedules the layers,
// enforces what each may change, honours the control flags and writes the
// aocl.* events, so that no layer can forge or drop one.
package engine

import (
	"context"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/ingress"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/store"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/internal/workspace"
	"github.com/lamina-run/lamina/runtime/aee"
)

// Engine holds what outlives a configuration.
type Engine struct {
	Store  *store.Store
	Ledger layers.Ledger
}

// Request is a task, and who it is run for.
type Request struct {
	Task *ingress.Task
	// Principal is vouched for by the transport.
	Principal string
	// Stack, if not nil, overrides the route's.
	Stack *stack.Stack
	// Ended, if not nil, is called when the run's work is over and only its last commit is left.
	Ended func()
}

// Outcome is how a run ended.
type Outcome struct {
	RunID string
	// Envelope is the result or the error.
	Envelope aee.Envelope
	// Failure is nil for a result.
	Failure *failure.Failure
	// Notices tell whoever sent the task of requests in it that were not honoured.
	Notices []string
}

// Waiting reports whether the run stopped for a person's approval.
func (o Outcome) Waiting() bool { return o.Failure != nil && o.Failure.Code == failure.Approval }

// run is one task's way through a stack.
type run struct {
	*layers.Run
	generation *workspace.Generation
	started    time.Time
	ended      func()
	// slots bounds the layers under way at once, sub-stacks' included.
	slots chan struct{}

	mu sync.Mutex
	ending
	tally
}

// Run takes a task through a stack of gen, and returns once its record is durable.
func (e *Engine) Run(ctx context.Context, gen *workspace.Generation, req Request) Outcome {
	r, reason := e.begin(gen, req)
	r.Trace.Envelope(r.Task.Envelope)
	if r.Task.Fault != nil {
		return r.finish(ctx, nil, failure.New(failure.BadTask, "%v", r.Task.Fault))
	}
	defer gen.Release(r.ID)
	r.selected(trace.Where{StackID: r.Stack.ID}, r.Stack, reason)

	timeout, late := r.timeout()
	work, cancel := context.WithTimeoutCause(ctx, time.Duration(timeout)*time.Millisecond, late)
	defer cancel()
	w := newWalk(r, r.Stack, r.Calls.Stack(gateway.View{}))
	last := w.close(work, w.from(work, r.Stack.Entry, w.opening(timeout)))
	r.noteSkipped(w)
	return r.finish(ctx, last, r.failure())
}

func (e *Engine) begin(gen *workspace.Generation, req Request) (*run, string) {
	shared := &layers.Run{
		ID: "run_" + ulid.Make().String(), Task: req.Task, Generation: gen.ID, Config: gen.Config,
		Gateway: gen.Gateway, Search: gen.Search, Store: e.Store, Ledger: e.Ledger,
	}
	if shared.Principal, shared.Known = gen.Config.Principals[req.Principal]; !shared.Known {
		shared.Principal = config.Stranger(req.Principal)
	}
	shared.Redactor = gen.Redactor(req.Principal)
	route := gen.Config.Route(req.Task.Intent)
	if req.Task.Tool == "" {
		shared.Route = route
	}
	var reason string
	switch {
	case req.Stack != nil:
		shared.Stack, reason = req.Stack, "chosen by the caller"
	case route != nil && route.Stack != "":
		shared.Stack, reason = gen.Stacks[route.Stack], "route "+route.Intent
	default:
		shared.Stack, reason = gen.Stacks[workspace.DefaultStack], "no route names a stack"
	}
	parallel := max(1, shared.Stack.Defaults.MaxParallel)
	r := &run{Run: shared, generation: gen, started: time.Now(), ended: req.Ended, slots: make(chan struct{}, parallel)}
	r.Trace = trace.NewRecorder(e.Ledger, trace.Options{
		Run: ledger.Run{
			ID: r.ID, Corr: r.Task.Corr, TaskID: r.Task.ID, Principal: r.Principal.ID, Intent: r.Task.Intent,
			Stack: r.Stack.ID, Generation: gen.ID, Started: r.started,
		},
		Redactor: r.Redactor, SpanLinked: gen.Config.Audit.Link == "span", InlineBytes: gen.Config.Audit.InlineBytes,
	})
	r.Calls = gen.Gateway.Begin(gateway.Start{Principal: r.Principal, StackID: r.Stack.ID, Parallel: parallel, Trace: r.Trace})
	return r, reason
}

func (r *run) selected(where trace.Where, s *stack.Stack, reason string) {
	r.Trace.Event(trace.IntentSelect, trace.Select{
		Where: where, Version: s.Version, Mode: s.Mode, Reason: reason, Principal: r.Principal.ID, Generation: r.Generation,
	})
}

// timeout returns the run's limit in milliseconds, and the failure of passing it.
func (r *run) timeout() (int64, *failure.Failure) {
	if asked := r.Task.Needs.TimeoutMS; asked > 0 && asked < r.Stack.Defaults.TimeoutMS {
		return asked, failure.New(failure.Timeout, "the run passed the task's limit of %d ms", asked).By("requires.timeout_ms", "raise requires.timeout_ms")
	}
	return r.Stack.Defaults.TimeoutMS, stackTimeout(r.Stack)
}

func stackTimeout(s *stack.Stack) *failure.Failure {
	return failure.New(failure.Timeout, "stack %s passed its limit of %d ms", s.ID, s.Defaults.TimeoutMS).
		By("defaults.timeout_ms", "raise defaults.timeout_ms in %s", s.Pos().File)
}

// opening returns the state that the entry layer is given.
func (w *walk) opening(timeoutMS int64) *state {
	r := w.run
	var d bundle.Delta
	d.Set(bundle.ModeFull, "C5", "mode")
	d.Set(jsonv.Int(timeoutMS), "C5", "timeout_ms")
	d.Set(jsonv.Int(r.Stack.Defaults.MaxParallel), "C5", "max_parallel")
	d.Set(jsonv.Int(r.Principal.BudgetCents), "C5", "budget_cents")
	d = append(d, r.Stack.Restrictions()...)
	s := &state{context: bundle.Empty()}
	s.control.BypassLayers = w.bypass(taskSource, nil, r.Task.Needs.Bypass)
	// Without the built-in L0, the host puts the task into the context itself.
	if entry := r.Stack.Entry; !entry.IsBuiltin(layers.BuiltinNormalize) || entry.Disabled() || s.bypasses(entry) {
		d = append(d, r.Event()...)
	}
	return w.patch(s, d)
}
