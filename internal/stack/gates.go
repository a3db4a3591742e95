package stack

import (
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
)

// Progress is how far a path has come through the two gates.
type Progress int

// A policy layer counts only after an identity layer.
const (
	Anonymous Progress = iota
	Identified
	Allowed
)

// After returns the progress once n has passed.
func (p Progress) After(n *Node) Progress {
	if n.Stage == Identity && p == Anonymous || n.Stage == Gate && p == Identified {
		return p + 1
	}
	return p
}

// The built-in layers that the graph's checks need to know by name.
const (
	BuiltinIdentity  = "l1.identity"
	BuiltinPolicy    = "l3.policy"
	BuiltinDelegate  = "l7.delegate"
	BuiltinAlertFast = "branch.alert_fast"
)

// Executes reports whether the node itself is one that calls tools.
func (n *Node) Executes() bool {
	if n.Target.Kind == config.RefStack {
		return false
	}
	return n.Stage == Execute || n.Profile != "" || n.IsBuiltin(BuiltinDelegate) || n.IsBuiltin(BuiltinAlertFast)
}

// MayExecute reports whether a tool can be called by the node or inside it.
func (n *Node) MayExecute() bool {
	return !n.Disabled() && (n.Executes() || n.Sub != nil && n.Sub.Executes)
}

// maxNesting bounds sub-stacks within sub-stacks.
const maxNesting = 8

// Link resolves stack: refs among stacks, and refuses each stack in which some
// path reaches execution without an identity and then a policy layer. Such a
// stack is kept as a Fragment if another one uses it.
func Link(stacks map[string]*Stack, nodeLimit int, r *conf.Report) {
	l := linker{stacks: stacks, report: r, nodeLimit: nodeLimit, done: map[*Stack]*summary{}, used: map[*Stack]bool{}}
	ids := config.Names(stacks)
	for _, id := range ids {
		l.summarise(stacks[id], nil)
	}
	for _, id := range ids {
		s := stacks[id]
		breach := l.done[s].breach[Anonymous]
		if breach == nil || s.Bypass.GateException != nil {
			continue
		}
		if s.Fragment = true; !l.used[s] {
			missing := "an L3. policy layer"
			if breach.progress == Anonymous {
				missing = "an L1. identity layer and then an L3. policy layer"
			}
			r.Fault(breach.pos, "%s can be reached without %s, by %s; put builtin:%s and builtin:%s, enabled, on every path to it",
				breach.path[len(breach.path)-1], missing, route(breach.path), BuiltinIdentity, BuiltinPolicy)
		}
	}
}

// summary is what a stack does to a run that enters it with each Progress.
type summary struct {
	leaves [Allowed + 1]Progress
	breach [Allowed + 1]*breach
	// nodes and depth count sub-stacks too.
	nodes, depth int
}

// breach is a path that reaches execution too early.
type breach struct {
	pos      conf.Pos
	path     []string
	progress Progress
}

type linker struct {
	stacks    map[string]*Stack
	report    *conf.Report
	nodeLimit int
	done      map[*Stack]*summary
	used      map[*Stack]bool
}

func (l *linker) summarise(s *Stack, within []string) *summary {
	if sum := l.done[s]; sum != nil {
		return sum
	}
	within = append(slices.Clip(within), s.ID)
	sum := &summary{nodes: len(s.Nodes)}
	for _, n := range s.Nodes {
		if n.Target.Kind == config.RefStack {
			l.resolve(n, within, sum)
		}
		s.Executes = s.Executes || n.MayExecute()
	}
	for _, n := range slices.Backward(s.Order) {
		n.Decides = !n.MayExecute() && (n.HoldsGate() || slices.ContainsFunc(n.Out, func(e *Edge) bool { return e.Target.Decides }))
	}
	for p := Anonymous; p <= Allowed && s.Order != nil; p++ {
		sum.leaves[p], sum.breach[p] = l.worstPath(s, p)
	}
	l.done[s] = sum
	return sum
}

func (l *linker) resolve(n *Node, within []string, outer *summary) {
	pos, sub := n.At("ref"), l.stacks[n.Target.Name]
	switch {
	case sub == nil:
		l.report.Unknown(pos, "unknown stack", n.Target.Name, config.Names(l.stacks))
	case n.Stage != NoStage:
		l.report.Fault(pos, "%s cannot be a sub-stack; give the node an id that starts with BR.", n.ID)
	case slices.Contains(within, sub.ID):
		l.report.Fault(pos, "sub-stacks form a cycle, %s → %s; remove this ref", strings.Join(within, " → "), sub.ID)
	default:
		l.used[sub] = true
		inner := l.summarise(sub, within)
		switch {
		case inner.depth >= maxNesting:
			l.report.Fault(pos, "sub-stacks nest more than %d deep; inline one of them", maxNesting)
		case outer.nodes+inner.nodes > l.nodeLimit:
			l.report.Fault(pos, "with this sub-stack the stack has more than %d nodes (limits.stack_nodes)", l.nodeLimit)
		default:
			n.Sub, outer.nodes, outer.depth = sub, outer.nodes+inner.nodes, max(outer.depth, inner.depth+1)
		}
	}
}

// worstPath follows the least progress through the graph, whatever the edges' conditions.
func (l *linker) worstPath(s *Stack, start Progress) (leaves Progress, first *breach) {
	progress, via := make([]Progress, len(s.Order)), make([]*Edge, len(s.Order))
	leaves = Allowed
	for _, n := range s.Order {
		if n.Dormant {
			continue // The engine checks a branch_to when it is taken.
		}
		p := start
		for _, e := range n.In {
			if !e.Source.Dormant && (via[n.Rank] == nil || progress[e.Source.Rank] < p) {
				p, via[n.Rank] = progress[e.Source.Rank], e
			}
		}
		var found *breach
		switch {
		case n.Disabled():
		case n.Sub != nil:
			inner := l.done[n.Sub]
			if n.Sub.Bypass.GateException == nil {
				found = inner.breach[p]
			}
			p = max(p, inner.leaves[p])
		case n.Executes() && p < Allowed:
			found = &breach{progress: p}
		default:
			p = p.After(n)
		}
		if found != nil && first == nil {
			first = &breach{pos: n.Pos(), path: append(pathTo(n, via), found.path...), progress: found.progress}
			if e := via[n.Rank]; e != nil {
				first.pos = e.Pos()
			}
		}
		progress[n.Rank] = p
		// A node whose edges all have conditions may be the last.
		if !slices.ContainsFunc(n.Out, func(e *Edge) bool { return e.When == "" }) {
			leaves = min(leaves, p)
		}
	}
	return leaves, first
}

func pathTo(n *Node, via []*Edge) []string {
	path := []string{n.ID}
	for e := via[n.Rank]; e != nil; e = via[e.Source.Rank] {
		path = append(path, e.From)
	}
	slices.Reverse(path)
	return path
}
