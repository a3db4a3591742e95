package gateway

import (
	"context"
	"time"

	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/trace"
)

// Call runs a tool if the caller may. Allowed or not, it leaves a request
// envelope, a result envelope and one audit entry.
func (c *Caller) Call(ctx context.Context, name string, args map[string]any) (any, *failure.Failure) {
	if !c.nested {
		select {
		case c.run.slots <- struct{}{}:
			defer func() { <-c.run.slots }()
		case <-ctx.Done():
		}
	}
	t := c.run.gateway.tools[name]
	refusal := failure.Ended(ctx)
	if refusal == nil {
		refusal = c.decide(name, t, args)
	}
	if refusal != nil {
		return nil, c.refuse(ctx, name, args, refusal)
	}
	open := c.request(name, args, nil)
	started := time.Now()
	self, f := c.start(ctx, t)
	if f != nil {
		c.refund(t)
		return nil, c.settle(ctx, name, open, trace.ActionResult{Status: trace.ActionFailed, Error: f})
	}
	output, f := invoke(ctx, t, self, args)
	result := trace.ActionResult{Status: trace.ActionFailed, Error: f, Cents: t.Entry.CostCents, TimingUS: time.Since(started).Microseconds()}
	if result.Fuel, result.MemoryBytes = self.Usage(); f == nil {
		result.Status, result.Output = trace.ActionExecuted, c.run.trace.Value(output)
	}
	if f := c.settle(ctx, name, open, result); f != nil {
		return nil, f
	}
	return output, nil
}

// Delegate is Call from one link further down the chain.
func (c *Caller) Delegate(ctx context.Context, profile, name string, args map[string]any) (any, *failure.Failure) {
	if f := c.standing(); f != nil {
		return nil, c.refuse(ctx, name, args, f)
	}
	child, f := c.As(profile)
	if f != nil {
		return nil, c.refuse(ctx, name, args, f)
	}
	return child.Call(ctx, name, args)
}

// Preflight refuses a planned call that could never be allowed, and records it
// as an attempt. A plan that is bound to fail is then not begun.
func (c *Caller) Preflight(ctx context.Context, name string, args map[string]any) *failure.Failure {
	t := c.run.gateway.tools[name]
	if t == nil {
		return c.refuse(ctx, name, args, c.notFound(name))
	}
	if f := c.Permit(t); f != nil {
		return c.refuse(ctx, name, args, f)
	}
	return nil
}

// start makes the tool's own authority, and its request durable if it can write.
func (c *Caller) start(ctx context.Context, t *Tool) (self *Caller, f *failure.Failure) {
	if t.Entry.Profile == "" {
		self = c.Plugin("tool " + t.Name)
	} else if self, f = c.As(t.Entry.Profile); f != nil {
		return nil, f
	}
	self.nested = true
	if t.Mutates {
		return self, c.BeforeWrite(ctx)
	}
	return self, nil
}

func invoke(ctx context.Context, t *Tool, self *Caller, args map[string]any) (any, *failure.Failure) {
	ctx, cancel := self.Bound(ctx)
	defer cancel()
	output, err := t.Handler.Call(ctx, self, args)
	if err == nil {
		return output, nil
	}
	if f := failure.Ended(ctx); f != nil {
		return nil, f
	}
	return nil, failure.From(err, failure.Tool)
}

func (c *Caller) refuse(ctx context.Context, name string, args map[string]any, f *failure.Failure) *failure.Failure {
	c.run.mu.Lock()
	c.run.spend.Refused++
	c.run.mu.Unlock()
	f = c.settle(ctx, name, c.request(name, args, f), trace.ActionResult{Status: trace.ActionDenied, Error: f})
	if f.Code == failure.Approval {
		c.run.hold(new(*f))
	}
	return f
}

// request records what was asked and what was decided.
func (c *Caller) request(name string, args map[string]any, refusal *failure.Failure) *trace.OpenAction {
	r, g := c.run.trace, c.run.gateway
	id := r.NextID()
	action := trace.Action{
		Actor:      trace.Actor{AgentID: c.link.runID, Persona: c.link.profileID, Layer: c.view.Where.Name()},
		Chain:      c.Chain(),
		Context:    trace.ActionContext{Bundles: []trace.BundleRef{{ID: "context_in", SHA256: c.view.Context.Digest()}}},
		Decision:   trace.PolicyDecision{Decision: "allow", ReasonCode: "ALLOWED", PolicyHash: g.generation, ApprovalsRequired: []string{}},
		Request:    trace.ActionRequest{ToolID: "tool:" + r.Name(name), Args: r.Value(args), IdempotencyKey: id},
		Scope:      trace.Scope{PolicyBundleRef: "policy://workspace@" + g.generation, TrustScopeRef: "principal://" + c.run.principal.ID},
		WorkUnitID: r.RunID(),
	}
	if t := g.tools[name]; t != nil {
		action.Request.ActionType, action.Request.ToolVersion, action.Request.ArgsSchema = t.Entry.Action, r.Name(t.Version), t.argsSchema
		action.Execution = trace.Execution{Module: t.Module, Sandbox: t.Sandbox}
		action.Decision.Budgets = trace.Budgets{Cents: t.Entry.CostCents, ToolCalls: 1}
	}
	if d := &action.Decision; refusal != nil {
		d.Decision, d.ReasonCode, d.Rule, d.Budgets = "deny", string(refusal.Code), r.Name(refusal.Rule), trace.Budgets{}
		if refusal.Code == failure.Approval {
			d.ApprovalsRequired = []string{d.Rule}
		}
	}
	return r.Request(id, &action)
}

// settle records the result and the audit entry, and returns the failure that the caller is to see.
func (c *Caller) settle(ctx context.Context, name string, open *trace.OpenAction, result trace.ActionResult) *failure.Failure {
	r := c.run.trace
	if result.Error != nil {
		result.Error.Tool = name
		result.Error = r.Failure(result.Error)
	}
	r.Result(open, result)
	r.Event(trace.IntentAudit, trace.Audit{AuditEntry: c.Chain().Audit(time.Now().UTC(), r.Name(name), result.Error == nil), Action: open.ID})
	if err := r.Spill(ctx); err != nil {
		return c.run.ledgerFailed(err)
	}
	return result.Error
}
