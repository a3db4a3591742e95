package engine

import (
	"slices"
	"time"

	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/stack"
)

// ending is why a run has left its path. It is guarded by the run's lock.
type ending struct {
	// stopping is the first failure, or the wait for approval. Nothing replaces it.
	stopping *failure.Failure
	halts    []*halt
	grace    time.Time
}

// halt is one halt_pipeline. One that comes with a response is a fast path, and one without is a refusal.
type halt struct {
	why      *failure.Failure
	answered bool
}

// stop ends the run's work with f. A nil f does nothing.
func (r *run) stop(f *failure.Failure) {
	if f == nil {
		return
	}
	r.Calls.Stop(f)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopping == nil {
		r.stopping = f
	}
}

func (r *run) halt(why *failure.Failure) *halt {
	r.Calls.Stop(why)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.halts = append(r.halts, &halt{why: why})
	return r.halts[len(r.halts)-1]
}

// answer notes that a layer has given a response to the halts on its own path.
func (r *run) answer(halts []*halt) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, h := range halts {
		h.answered = true
	}
}

func (r *run) snapshot() ending {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.ending
}

// failure returns the error that the run will end with, or nil.
func (r *run) failure() *failure.Failure {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.IndexFunc(r.halts, func(h *halt) bool { return !h.answered }); i >= 0 && r.stopping == nil {
		return r.halts[i].why
	}
	return r.stopping
}

func (r *run) stopped() bool {
	e := r.snapshot()
	return e.stopping != nil || e.halts != nil
}

// failed reports whether the run has stopped in a way that no edge can handle.
func (r *run) failed() bool {
	e := r.snapshot()
	return e.stopping != nil && e.stopping.Code != failure.Approval
}

// admits reports whether n may still run on the path of in.
func (r *run) admits(n *stack.Node, in *state) bool {
	return n.Closes() || !r.stopped() || in.handling && !r.failed()
}

func (r *run) whyClosing() string {
	switch e := r.snapshot(); {
	case e.stopping != nil:
		return "The run stopped with " + string(e.stopping.Code)
	case e.halts != nil:
		return e.halts[0].why.Layer + " set halt_pipeline"
	}
	return "The path ended before the closing layers"
}

// graceEnds returns when the closing layers must have ended.
func (r *run) graceEnds() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.grace.IsZero() {
		r.grace = time.Now().Add(closingGrace)
	}
	return r.grace
}
