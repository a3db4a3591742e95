package engine

import (
	"context"
	"slices"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/trace"
)

// walk is one pass through one stack's graph. Only the goroutine in from
// touches its slots; the nodes themselves run in others.
type walk struct {
	run   *run
	stack *stack.Stack
	// caller is the authority that the stack's layers start from.
	caller *gateway.Caller
	// For a sub-stack, holder is the node of the walk outer that names it, and within the path of such nodes.
	outer  *walk
	holder *stack.Node
	within string
	// base is the state that the walk began with.
	base *state
	// attempt counts the retries of the sub-stack as a whole.
	attempt int
	// closing says that the run has left its path to go to its last layers.
	closing bool

	slots []slot
	ready []*stack.Node
	ends  []*state
	// deciding counts the nodes, ready or running, that are on their way to a gate.
	// Until there are none, nodes that can call tools are held: a gate on another branch may yet deny the run.
	deciding int
	held     []*stack.Node
}

// slot is what the walk knows of one node.
type slot struct {
	// waiting counts the edges into the node that are not yet known to be live or dead.
	waiting int
	inputs  []*state
	// claimed says that the node has been given its input, so that it is never given another.
	claimed bool
	// reached says that it then ran or was bypassed.
	reached bool
}

// step is the end of one node's turn.
type step struct {
	node    *stack.Node
	state   *state
	reached bool
	// live holds the edges that the run follows, in the order of the node's Out, and jump a branch_to.
	live []*stack.Edge
	jump *stack.Node
}

func newWalk(r *run, s *stack.Stack, caller *gateway.Caller) *walk {
	return &walk{run: r, stack: s, caller: caller, slots: make([]slot, len(s.Order))}
}

func (w *walk) where(n *stack.Node) trace.Where {
	where := trace.Where{StackID: w.stack.ID, Within: w.within}
	if n != nil {
		where.Layer = trace.Layer{ID: n.ID, Version: w.run.generation.Layer(n).Version}
	}
	return where
}

func (w *walk) name(n *stack.Node) string {
	return trace.Where{Within: w.within, Layer: trace.Layer{ID: n.ID}}.Name()
}

// patch applies a change of the host's own, and records it.
func (w *walk) patch(s *state, d bundle.Delta) *state {
	if len(d) == 0 {
		return s
	}
	out := s.next(nil)
	out.context, out.delta = s.context.Tighten(d), d
	w.recordPatch(w.where(nil), s, out)
	return out
}

func (w *walk) recordPatch(where trace.Where, in, out *state) {
	w.run.Trace.Event(trace.IntentPatch, trace.Patch{
		Where: where, Delta: w.run.Trace.Delta(out.delta.Effective(out.context)),
		Digests: trace.Digests{In: in.context.Digest(), Out: out.context.Digest()},
	})
}

// from runs the graph from start, and returns the merged states of the paths' ends.
func (w *walk) from(ctx context.Context, start *stack.Node, in *state) *state {
	if w.base == nil {
		w.base = in
	}
	w.ends = nil
	w.jump(start, in)
	limit := max(1, w.stack.Defaults.MaxParallel)
	var done chan step
	for running := 0; len(w.ready) > 0 || running > 0; {
		if len(w.ready) == 0 || running == limit {
			w.advance(<-done)
			running--
			continue
		}
		n := w.ready[0]
		w.ready = w.ready[1:]
		if w.deciding > 0 && n.MayExecute() {
			w.held = append(w.held, n)
			continue
		}
		inputs := w.slots[n.Rank].inputs
		w.slots[n.Rank].inputs = nil
		if running == 0 && (len(w.ready) == 0 || limit == 1) {
			w.advance(w.turn(ctx, n, join(inputs)))
			continue
		}
		if done == nil {
			done = make(chan step)
		}
		running++
		go func() { done <- w.turn(ctx, n, join(inputs)) }()
	}
	return join(w.ends)
}

// jump gives n an input that no edge brought.
func (w *walk) jump(n *stack.Node, in *state) {
	if w.slots[n.Rank].claimed {
		w.ends = append(w.ends, in)
		return
	}
	w.expect(n)
	w.deliver(n, in)
}

// expect notes that one more input of n is yet to be known. A node that was
// not expecting any may now run after all, so its own edges become open too.
func (w *walk) expect(n *stack.Node) {
	slot := &w.slots[n.Rank]
	if slot.claimed {
		return
	}
	if slot.waiting++; slot.waiting == 1 {
		for _, e := range n.Out {
			w.expect(e.Target)
		}
	}
}

// deliver settles one expected input of n: a state, or nil for a dead edge.
func (w *walk) deliver(n *stack.Node, in *state) {
	slot := &w.slots[n.Rank]
	if slot.claimed {
		if in != nil {
			w.ends = append(w.ends, in)
		}
		return
	}
	if in != nil && !slices.Contains(slot.inputs[max(0, len(slot.inputs)-1):], in) {
		slot.inputs = append(slot.inputs, in)
	}
	switch slot.waiting--; {
	case slot.waiting > 0:
	case len(slot.inputs) > 0:
		slot.claimed = true
		if w.ready = append(w.ready, n); n.Decides {
			w.deciding++
		}
	default:
		for _, e := range n.Out {
			w.deliver(e.Target, nil)
		}
	}
}

func (w *walk) advance(s step) {
	w.slots[s.node.Rank].reached = s.reached
	// The jump comes first, so that what follows its target is not given up as dead.
	if s.jump != nil {
		w.jump(s.jump, s.state)
	} else if len(s.live) == 0 {
		w.ends = append(w.ends, s.state)
	}
	for _, e := range s.node.Out {
		if len(s.live) > 0 && s.live[0] == e {
			s.live = s.live[1:]
			w.deliver(e.Target, s.state)
		} else {
			w.deliver(e.Target, nil)
		}
	}
	if s.node.Decides {
		if w.deciding--; w.deciding == 0 {
			w.ready, w.held = append(w.ready, w.held...), nil
		}
	}
}
