package gateway

import (
	"context"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// View is the point of the run that a call is made from.
type View struct {
	Where   trace.Where
	Context *bundle.Bundle
	Control abi.Control
	// Allowed says that the identity and policy layers have passed on this path.
	Allowed bool
}

// Caller is the authority of one invocation of a layer or a tool.
type Caller struct {
	run  *Run
	link *link
	view View
	// plugin names a plugin that has no profile, and so can call no tool. What it uses is charged to link.
	plugin string
	// nested says that the caller is a tool, which already holds one of the run's slots.
	nested bool
	// fuel and memory are guarded by the run's lock.
	fuel, memory int64
}

// Stack returns the authority of link 0, which built-in layers act with.
func (r *Run) Stack(view View) *Caller { return &Caller{run: r, link: r.root, view: view} }

// At returns the same authority at another point of the run.
func (c *Caller) At(view View) *Caller {
	return &Caller{run: c.run, link: c.link, view: view, plugin: c.plugin, nested: c.nested}
}

// Plugin returns the authority of a plugin with no profile that runs under c.
func (c *Caller) Plugin(name string) *Caller {
	plugin := c.At(c.view)
	plugin.plugin = name
	return plugin
}

// As returns the authority of a new link below c, for a configured profile.
func (c *Caller) As(profileID string) (*Caller, *failure.Failure) {
	profiles := c.run.gateway.config.Profiles
	profile := profiles[profileID]
	if profile == nil {
		return nil, failure.New(failure.Denied, "there is no profile %q", c.run.trace.Name(profileID)).By("profiles", "add it under profiles in lamina.yaml")
	}
	if f := c.run.admits(c.link, profile); f != nil {
		return nil, f
	}
	child := c.At(c.view)
	child.link = c.run.extend(c.link, profile)
	return child, nil
}

// Bound returns a context that ends when the chain's wall time does.
func (c *Caller) Bound(ctx context.Context) (context.Context, context.CancelFunc) {
	timer := c.link.timer
	if timer == nil {
		return ctx, func() {}
	}
	_, remaining := c.Outline()
	return context.WithDeadlineCause(ctx, timer.deadline(), timer.outOfTime(remaining))
}

// Outline implements expr.Chain.
func (c *Caller) Outline() (profiles []string, remainingCents int64) {
	profiles = make([]string, c.link.depth)
	for l := c.link; l != nil; l = l.parent {
		profiles[l.depth-1] = l.profileID
	}
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	return profiles, c.link.remaining(cents)
}

// Chain returns the record of the caller's chain as it stands.
func (c *Caller) Chain() adcs.Chain { return c.run.chain(c.link) }

// Principal is whom the run is for.
func (c *Caller) Principal() *config.Principal { return c.run.principal }

// Trace is the run's recorder.
func (c *Caller) Trace() *trace.Recorder { return c.run.trace }

// Where is the layer that the caller acts for.
func (c *Caller) Where() trace.Where { return c.view.Where }

// HasScopes reports whether the chain holds all of scopes.
func (c *Caller) HasScopes(scopes []string) bool {
	return len(adcs.IntersectScopes(c.link.scopes, scopes)) == len(scopes)
}

// Callable lists the tools that the chain, C4 and the mode leave to the caller.
func (c *Caller) Callable() []string {
	var names []string
	for _, name := range c.run.gateway.Names() {
		if c.plugin == "" && c.Permit(c.run.gateway.tools[name]) == nil {
			names = append(names, name)
		}
	}
	return names
}

// ReadOnly reports whether the mode forbids the caller to change anything, whatever it was granted.
func (c *Caller) ReadOnly() bool { return c.view.Context.Mode() != bundle.ModeFull }

// Network refuses when the run may make no HTTP request, whatever was granted.
func (c *Caller) Network() *failure.Failure {
	if c.view.Context.Text("C4", "network_access") == "disabled" {
		return failure.New(failure.Denied, "network access is disabled for this run").
			By("C4.network_access", "run it on a stack whose policy_overrides leave network_access enabled")
	}
	if mode := c.view.Context.Mode(); mode != bundle.ModeFull && mode != bundle.ModeReadOnly {
		return failure.New(failure.Denied, "mode %s allows no network access", mode).By("C5.mode", "change the rule or stack that sets the mode")
	}
	return nil
}

// BeforeWrite makes the record so far durable, ahead of something that changes the world.
func (c *Caller) BeforeWrite(ctx context.Context) *failure.Failure {
	if err := c.run.trace.Flush(ctx); err != nil {
		return c.run.ledgerFailed(err)
	}
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	c.run.wrote = true
	return nil
}

func (r *Run) ledgerFailed(err error) *failure.Failure {
	f := failure.Unrecorded(err)
	r.hold(f)
	return new(*f)
}

// Allowed reports whether the identity and policy layers have passed on the caller's path.
func (c *Caller) Allowed() bool { return c.view.Allowed }
