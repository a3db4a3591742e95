package layers

import (
	"fmt"
	"slices"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/stack"
)

// maxNotes bounds the decisions, the refs and the bypassed layers of one activation.
const maxNotes = 1000

// Admit holds a plugin's output to its entry, and returns the context after it. gated says that the policy gate has run.
func (o *Output) Admit(n *stack.Node, before *bundle.Bundle, gated bool) (*bundle.Bundle, error) {
	c := o.Control
	if max(len(o.Decisions), len(o.Refs), len(c.BypassLayers)) > maxNotes {
		return nil, fmt.Errorf("it has more than %d decisions, refs or layers to bypass", maxNotes)
	}
	for _, flag := range []struct {
		name string
		set  bool
	}{{stack.FlagHalt, c.HaltPipeline}, {stack.FlagHITL, c.RequireHITL}, {stack.FlagBranch, c.BranchTo != ""}, {stack.FlagBypass, len(c.BypassLayers) > 0}} {
		if flag.set && n.Controls != nil && !slices.Contains(n.Controls, flag.name) {
			return nil, fmt.Errorf("it sets %s; add that to `controls` in its stack entry to permit it", flag.name)
		}
	}
	return n.Grant.Admit(before, o.Delta, gated)
}
