package engine

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/stack"
)

// state is what flows along an edge. States never change, and each points to
// those it was made from, so that a join can find what its branches did.
type state struct {
	context *bundle.Bundle
	// control holds the flags in force on this path. Its bypass list has only what was allowed.
	control  abi.Control
	progress stack.Progress
	// handling says that this path goes on after a halt, by an edge that asked for it.
	handling bool
	// halts are those on this path that a response would answer.
	halts []*halt
	// after names the layers that ran last on this path.
	after []string

	inputs []*state
	// node made this state by applying delta. It is nil for a join and for the host's own changes.
	node  *stack.Node
	delta bundle.Delta
	order order
}

// order puts a state after all that it was made from, and otherwise in the
// order of the stack's nodes. It never depends on timing.
type order struct{ rank, depth, own int }

func (a order) compare(b order) int {
	return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.depth, b.depth), cmp.Compare(a.own, b.own))
}

// next returns a state that follows s and, so far, changes nothing.
func (s *state) next(n *stack.Node) *state {
	out := new(*s)
	out.inputs, out.node, out.delta = []*state{s}, n, nil
	out.order.depth++
	if n != nil {
		out.order.rank, out.order.own = max(s.order.rank, n.Rank), n.Rank
	}
	return out
}

func (s *state) bypasses(n *stack.Node) bool { return slices.Contains(s.control.BypassLayers, n.ID) }

// join merges branches by applying their deltas, in order, to the last state that they share.
func join(inputs []*state) *state {
	if len(inputs) == 1 {
		return inputs[0]
	}
	slices.SortStableFunc(inputs, func(a, b *state) int { return a.order.compare(b.order) })
	out := &state{inputs: inputs}
	after, bypass, halts := map[string]bool{}, map[string]bool{}, map[*halt]bool{}
	for _, in := range inputs {
		out.control.HaltPipeline = out.control.HaltPipeline || in.control.HaltPipeline
		out.control.RequireHITL = out.control.RequireHITL || in.control.RequireHITL
		out.control.BypassLayers = appendNew(out.control.BypassLayers, bypass, in.control.BypassLayers)
		out.after, out.halts = appendNew(out.after, after, in.after), appendNew(out.halts, halts, in.halts)
		out.progress, out.handling = max(out.progress, in.progress), out.handling || in.handling
		out.order = order{max(out.order.rank, in.order.rank), max(out.order.depth, in.order.depth+1), in.order.own}
	}
	shared, since := history(inputs, nil)
	out.context = shared.context.Tighten(deltas(since))
	return out
}

func appendNew[T comparable](list []T, seen map[T]bool, more []T) []T {
	for _, s := range more {
		if !seen[s] {
			seen[s], list = true, append(list, s)
		}
	}
	return list
}

func deltas(states []*state) bundle.Delta {
	var all bundle.Delta
	for _, s := range states {
		all = append(all, s.delta...)
	}
	return all
}

// history walks back from states to base or, if base is nil, to the last state
// that all of them come from. It returns that state and, in order, those after it.
func history(states []*state, base *state) (*state, []*state) {
	var frontier latestFirst
	seen := make(map[*state]bool, len(states))
	add := func(states []*state) {
		for _, s := range states {
			if !seen[s] {
				seen[s] = true
				heap.Push(&frontier, s)
			}
		}
	}
	add(states)
	var since []*state
	for len(frontier) > 1 || base != nil && frontier[0] != base {
		s := heap.Pop(&frontier).(*state)
		since = append(since, s)
		add(s.inputs)
	}
	slices.Reverse(since)
	return frontier[0], since
}

type latestFirst []*state

func (h latestFirst) Len() int           { return len(h) }
func (h latestFirst) Less(i, j int) bool { return h[i].order.compare(h[j].order) > 0 }
func (h latestFirst) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *latestFirst) Push(s any)        { *h = append(*h, s.(*state)) }
func (h *latestFirst) Pop() any {
	s := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return s
}
