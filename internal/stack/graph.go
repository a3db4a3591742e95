package stack

import (
	"container/heap"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/expr"
)

func (s *Stack) build(cel *expr.Compiler, r *conf.Report) {
	s.byID = make(map[string]*Node, len(s.Nodes))
	sound := true
	for i, n := range s.Nodes {
		n.Rank = i
		if first := s.byID[n.ID]; first != nil && n.ID != "" {
			r.Fault(n.At("id"), "the layer on line %d already has the id %q; give each its own", first.At("id").Line, n.ID)
			sound = s.Mode == Pipeline && sound
			continue
		}
		s.byID[n.ID] = n
	}
	if s.Mode == Pipeline {
		for i, n := range s.Nodes[1:] {
			link(&Edge{Place: n.Place, From: s.Nodes[i].ID, To: n.ID}, s.Nodes[i], n)
		}
	}
	for _, e := range s.Edges {
		if e.When != "" {
			e.Condition = cel.Condition(expr.Edge, e.When, e.At("when"), r)
		}
		from, to := s.end(e, "from", e.From, r), s.end(e, "to", e.To, r)
		if from == nil || to == nil {
			sound = false
			continue
		}
		link(e, from, to)
	}
	s.sort(r)
	s.findEntry()
	// In a graph with a missing edge or a cycle these would only be echoes of that fault.
	if sound && s.Order != nil {
		s.warnLooseEnds(r)
	}
}

func (s *Stack) end(e *Edge, key, id string, r *conf.Report) *Node {
	n := s.byID[id]
	if n == nil && id != "" {
		r.Unknown(e.At(key), "edge "+key+" unknown node", id, s.NodeIDs())
	}
	return n
}

func link(e *Edge, from, to *Node) {
	e.Source, e.Target = from, to
	from.Out, to.In = append(from.Out, e), append(to.In, e)
}

// byRank is a heap that gives the node with the lowest rank first.
type byRank []*Node

func (h byRank) Len() int           { return len(h) }
func (h byRank) Less(i, j int) bool { return h[i].Rank < h[j].Rank }
func (h byRank) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *byRank) Push(n any)        { *h = append(*h, n.(*Node)) }
func (h *byRank) Pop() any {
	n := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return n
}

// sort fills Order, or reports a cycle. Until it ends, Rank is the place in the file.
func (s *Stack) sort(r *conf.Report) {
	waiting := make([]int, len(s.Nodes))
	var ready byRank
	for i, n := range s.Nodes {
		if waiting[i] = len(n.In); waiting[i] == 0 {
			ready = append(ready, n)
		}
	}
	order := make([]*Node, 0, len(s.Nodes))
	for len(ready) > 0 {
		n := heap.Pop(&ready).(*Node)
		order = append(order, n)
		for _, e := range n.Out {
			if waiting[e.Target.Rank]--; waiting[e.Target.Rank] == 0 {
				heap.Push(&ready, e.Target)
			}
		}
	}
	if len(order) < len(s.Nodes) {
		s.reportCycle(waiting, r)
		return
	}
	for i, n := range order {
		n.Rank = i
	}
	s.Order = order
}

// reportCycle walks backwards through the nodes that could not be ordered until it meets its own track.
func (s *Stack) reportCycle(waiting []int, r *conf.Report) {
	n := s.Nodes[slices.IndexFunc(waiting, func(w int) bool { return w > 0 })]
	var track []*Edge
	met := map[*Node]int{}
	for {
		if at, again := met[n]; again {
			track = track[at:]
			break
		}
		met[n] = len(track)
		e := n.In[slices.IndexFunc(n.In, func(e *Edge) bool { return waiting[e.Source.Rank] > 0 })]
		track, n = append(track, e), e.Source
	}
	slices.Reverse(track)
	// The edge that points furthest back in the file is the likeliest mistake.
	back := slices.MaxFunc(track, func(a, b *Edge) int { return (a.Source.Rank - a.Target.Rank) - (b.Source.Rank - b.Target.Rank) })
	ids := []string{track[0].From}
	for _, e := range track {
		ids = append(ids, e.To)
	}
	r.Fault(back.Pos(), "the edges form a cycle, %s; remove the edge from %q to %q (L8 goes back to L7 by defaults.max_retries, not by an edge)",
		route(ids), back.From, back.To)
}

// route prints a way through the graph, leaving out the middle of a long one.
func route(ids []string) string {
	if len(ids) > 12 {
		ids = slices.Concat(ids[:6], []string{"…"}, ids[len(ids)-5:])
	}
	return strings.Join(ids, " → ")
}

func (s *Stack) findEntry() {
	if s.Order == nil {
		return
	}
	s.Entry = s.Order[0]
	// A branch that waits for branch_to has no way in either, and may be listed first.
	if i := slices.IndexFunc(s.Order, func(n *Node) bool {
		return len(n.In) == 0 && len(n.Out) > 0 && !strings.HasPrefix(n.ID, "BR.")
	}); i >= 0 && s.Mode == DAG {
		s.Entry = s.Order[i]
	}
	reached := s.Reach(s.Entry)
	for _, n := range s.Order {
		n.Dormant = !reached[n.Rank]
	}
}

func (s *Stack) warnLooseEnds(r *conf.Report) {
	for _, n := range s.Order {
		switch {
		case n.Dormant && len(n.In) == 0:
			r.Warn(n.Pos(), "%s has no way in: a run starts at %s, so only branch_to reaches it", n.ID, s.Entry.ID)
		case s.Mode == DAG && len(n.Out) == 0 && !n.Closes():
			r.Warn(n.Pos(), "%s has no way out: a run that ends there goes straight to its response and summary", n.ID)
		}
	}
}

// Reach marks, by rank, from and every node that edges lead to from it.
func (s *Stack) Reach(from *Node) []bool {
	reached := make([]bool, len(s.Order))
	reached[from.Rank] = true
	for _, n := range s.Order[from.Rank:] {
		if reached[n.Rank] {
			for _, e := range n.Out {
				reached[e.Target.Rank] = true
			}
		}
	}
	return reached
}
