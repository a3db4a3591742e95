package sandbox

import (
	"context"
	"sync/atomic"

	"github.com/lamina-run/lamina/internal/sandbox/wasi"
)

// maxDepth bounds plugins calling plugins, each of which holds an instance while it waits.
const maxDepth = 32

// Plugin is a loaded Spec. It is safe for concurrent use.
type Plugin struct {
	host    *Host
	name    string
	limits  Limits
	mode    string
	log     func(stream string, text []byte)
	system  wasi.Config
	mounted bool

	convention convention
	units      []*unit // each after those that it imports, and the main one last
	describes  bool
	entries    []string  // an Extism plugin's
	maxPages   int       // bounds each memory, if it is not 0
	snapshot   *snapshot // nil if each instance has its own

	pool    pool
	breaker breaker
	closed  atomic.Bool
	users   atomic.Int64 // one until closed, and one for each call under way
}

// Invoke runs one call. Its error is always an *Error.
func (p *Plugin) Invoke(ctx context.Context, call Call) (Result, error) {
	if failure := p.admit(ctx); failure != nil {
		return Result{}, p.named(failure)
	}
	defer p.release()
	probe, failure := p.breaker.allow(call.Caller)
	if failure != nil {
		return Result{}, p.named(failure)
	}
	var result Result
	inv := p.newInvocation(ctx, call)
	switch {
	case inv.depth >= maxDepth:
		failure = mishap(KindBusy, nil, "was called through more than %d plugins", maxDepth)
	case p.mode != PerCall && call.Key != "":
		result, failure = p.invokeKeyed(ctx, inv)
	default:
		result, failure = p.invokePooled(ctx, inv)
	}
	p.breaker.record(call.Caller, probe, failure)
	return result, p.named(failure)
}

// Describe returns the reply of lamina_v1_describe, or nil if the module does not export it.
// The guest has no mounts and no host calls, even while it initialises.
func (p *Plugin) Describe(ctx context.Context) ([]byte, error) {
	if failure := p.admit(ctx); failure != nil {
		return nil, p.named(failure)
	}
	defer p.release()
	if !p.describes {
		return nil, nil
	}
	inv := p.newInvocation(ctx, Call{Log: p.log})
	inv.describing = true
	if !p.mounted {
		result, failure := p.invokePooled(ctx, inv)
		return result.Reply, p.named(failure)
	}
	bare := p.system
	bare.Grants = nil
	in, failure := p.newInstance(ctx, nil, bare)
	if failure != nil {
		return nil, p.named(failure)
	}
	defer in.close()
	result, failure := in.enter(ctx, inv)
	return result.Reply, p.named(failure)
}

func (p *Plugin) invokePooled(ctx context.Context, inv *invocation) (Result, *Error) {
	if failure := p.pool.enter(ctx, inv); failure != nil {
		return Result{}, failure
	}
	defer p.pool.leave(inv)
	in, failure := p.cleanInstance(ctx)
	if failure != nil {
		return Result{}, failure
	}
	result, failure := in.enter(ctx, inv)
	if failure == nil || failure.Kind == KindExit {
		p.recycle(in)
	} else {
		in.close()
	}
	return result, failure
}

func (in *instance) enter(ctx context.Context, inv *invocation) (Result, *Error) {
	return inv.within(ctx, in, func() ([]byte, error) { return in.session.enter(inv) })
}

func (p *Plugin) cleanInstance(ctx context.Context) (*instance, *Error) {
	if in := p.pool.take(); in != nil {
		return in, nil
	}
	in, failure := p.newInstance(ctx, p.snapshot, p.system)
	if failure == nil {
		in.altered = false
	}
	return in, failure
}

// recycle restores before pooling, so that no caller's data waits in an idle instance.
func (p *Plugin) recycle(in *instance) {
	if !in.restore() || !p.pool.put(in) {
		in.close()
	}
}

// named keeps a nil *Error from becoming a non-nil error.
func (p *Plugin) named(e *Error) error {
	if e == nil {
		return nil
	}
	e.Plugin = p.name
	return e
}

func (p *Plugin) admit(ctx context.Context) *Error {
	if err := ctx.Err(); err != nil {
		return stopped(err)
	}
	if p.closed.Load() || !p.retain() {
		return mishap(KindClosed, nil, "has been closed")
	}
	return nil
}

func (p *Plugin) retain() bool {
	for n := p.users.Load(); n > 0; n = p.users.Load() {
		if p.users.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

func (p *Plugin) release() {
	if p.users.Add(-1) > 0 {
		return
	}
	for _, in := range p.host.keyed.removeAll(p) {
		in.close()
	}
	for in := p.pool.take(); in != nil; in = p.pool.take() {
		in.close()
	}
	if p.snapshot != nil {
		p.snapshot.close()
	}
	p.forgetModules()
}

// Close refuses further calls, and returns at once. Calls under way finish, and the last of them
// frees the plugin's instances and its share of the compiled code.
func (p *Plugin) Close() error {
	if p.closed.Swap(true) {
		return nil
	}
	p.host.mu.Lock()
	delete(p.host.plugins, p)
	p.host.mu.Unlock()
	p.release()
	return nil
}
