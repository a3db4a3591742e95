package host

import (
	"context"
	"iter"

	"github.com/lamina-run/lamina/internal/engine"
	"github.com/lamina-run/lamina/internal/ingress"
)

// Batch runs up to parallel tasks at once, and calls emit with their outcomes in
// the order of the tasks. It reads no further ahead than it can run. When ctx
// ends or emit fails it starts no more, and waits for those under way.
func Batch(ctx context.Context, tasks iter.Seq2[*ingress.Task, error], parallel int,
	run func(*ingress.Task) engine.Outcome, emit func(engine.Outcome) error,
) error {
	type read struct {
		task *ingress.Task
		err  error
	}
	reads, stopped := make(chan read), make(chan struct{})
	defer close(stopped)
	// A read from a terminal or a pipe cannot be interrupted, so this goroutine is let go, not waited for.
	go func() {
		defer close(reads)
		for task, err := range tasks {
			select {
			case reads <- read{task, err}:
			case <-stopped:
				return
			}
		}
	}()

	// Finished tasks may wait behind a slow one, up to a few for each that runs.
	var queue []chan engine.Outcome
	finished := make(chan struct{}, parallel)
	var err error
	input, cancelled := reads, ctx.Done()
	for running := 0; input != nil || len(queue) > 0; {
		var next <-chan read
		if running < parallel && len(queue) < 4*parallel {
			next = input
		}
		var oldest chan engine.Outcome
		if len(queue) > 0 {
			oldest = queue[0]
		}
		select {
		case r, more := <-next:
			if !more || r.err != nil || ctx.Err() != nil {
				input, err = nil, r.err
				continue
			}
			outcome := make(chan engine.Outcome, 1)
			queue, running = append(queue, outcome), running+1
			go func() {
				o := run(r.task)
				finished <- struct{}{}
				outcome <- o
			}()
		case <-finished:
			running--
		case o := <-oldest:
			queue = queue[1:]
			if emitErr := emit(o); emitErr != nil {
				input, err = nil, emitErr
			}
		case <-cancelled:
			input, cancelled = nil, nil
		}
	}
	if err == nil {
		err = ctx.Err()
	}
	return err
}
