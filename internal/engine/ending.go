package engine

import (
	"time"

	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/stack"
)

// ending is why a run has left its path. It is guarded by the run's lock.
type ending struct {
	// stopping is the first failure, or the wait for approval. Nothing replaces it.
	stopping *failure.Failure
	// halting is the last halt_pipeline. It is the run's error unless answered:
	// a halt that comes with a response is a fast path, and one without is a refusal.
	halting  *failure.Failure
	answered bool
	grace    time.Time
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

func (r *run) halt(f *failure.Failure, answered bool) {
	r.Calls.Stop(f)
	r.mu.Lock()
	defer r.mu.Unlock()
	// Of two halts, the refusal stands.
	if r.halting == nil || r.answered {
		r.halting, r.answered = f, answered
	}
}

// answer notes that a layer which handles the halt has given a response.
func (r *run) answer() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answered = true
}

func (r *run) snapshot() ending {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.ending
}

// failure returns the error that the run will end with, or nil.
func (r *run) failure() *failure.Failure {
	e := r.snapshot()
	if e.stopping == nil && !e.answered {
		return e.halting
	}
	return e.stopping
}

func (r *run) stopped() bool {
	e := r.snapshot()
	return e.stopping != nil || e.halting != nil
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
	case e.halting != nil:
		return e.halting.Layer + " set halt_pipeline"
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
