// Package workspace loads a folder into a Generation: lamina.yaml, its stacks
// and its plugins, checked together and ready to run. Validating, starting and
// reloading all take this one path.
package workspace

import (
	"errors"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/egress"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/redact"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/search"
	"github.com/lamina-run/lamina/internal/stack"
)

// Names within a workspace.
const (
	StateDir     = ".lamina"
	StacksDir    = "stacks"
	DefaultStack = "default"
)

// Generation is one configuration. It never changes, and reads no configuration
// or module from disk after it is loaded, so a run sees the same from start to end.
type Generation struct {
	// ID is the digest of every file that the generation was made from.
	ID       string
	Config   *config.Config
	Stacks   map[string]*stack.Stack
	Gateway  *gateway.Gateway
	Search   *search.Index
	Warnings []conf.Fault
	// Extra is the stack in Options.StackFile, if there was one.
	Extra *stack.Stack

	layers    map[*stack.Node]*Layer
	redactors map[string]*redact.Redactor
	// strictest has every rule, for a principal that is not configured.
	strictest *redact.Redactor
	plugins   []*sandbox.Plugin
	perRun    []*sandbox.Plugin
	clients   []*egress.Client
}

// Layer is a node's code.
type Layer struct {
	// Layer is nil for a sub-stack.
	Layer layers.Layer
	// Builtin says that the code is the host's own, which grants do not confine.
	Builtin bool
	Version string
	// Module is the digest of a Wasm layer.
	Module string
}

// Layer returns the code of a node of one of the generation's stacks.
func (g *Generation) Layer(n *stack.Node) *Layer { return g.layers[n] }

// Redactor returns the rules of a principal.
func (g *Generation) Redactor(principal string) *redact.Redactor {
	if r, ok := g.redactors[principal]; ok {
		return r
	}
	return g.strictest
}

// Stack returns a stack that a run can start on.
func (g *Generation) Stack(id string) (*stack.Stack, error) {
	s := g.Stacks[id]
	switch {
	case s == nil:
		return nil, errors.New(conf.UnknownName("unknown stack", id, config.Names(g.Stacks)))
	case s.Fragment:
		return nil, errors.New("stack " + id + " has no identity and policy layers of its own, so it runs only as a sub-stack")
	}
	return s, nil
}

// Release frees the instances that were kept for a run.
func (g *Generation) Release(runID string) {
	for _, p := range g.perRun {
		p.Release(runID)
	}
}

// Close frees the generation, once no run is using it.
func (g *Generation) Close() error {
	var err error
	for _, p := range g.plugins {
		err = errors.Join(err, p.Close())
	}
	for _, c := range g.clients {
		c.Close()
	}
	if g.Search != nil {
		err = errors.Join(err, g.Search.Close())
	}
	return err
}
