package host

import (
	"context"
	"iter"
	"strings"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/engine"
	"github.com/lamina-run/lamina/internal/ingress"
)

// commitWindow is how many runs may have ended and be waiting for their commit, or for a slower one before them.
const commitWindow = 32

// Batch runs up to parallel tasks at once, and calls emit with their outcomes in
// the order of the tasks. run calls ended once its work is over, and the next task
// then starts while the last one's record is committed, so that a batch shares
// commits even when it runs one task at a time. When ctx ends or emit fails,
// Batch starts no more tasks, and waits for those under way.
func Batch(ctx context.Context, tasks iter.Seq2[*ingress.Task, error], parallel int,
	run func(task *ingress.Task, ended func()) engine.Outcome, emit func(engine.Outcome) error,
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

	var queue []chan engine.Outcome
	finished := make(chan struct{}, parallel)
	var err error
	// recorded is closed once every task so far is durable.
	recorded := make(chan struct{})
	close(recorded)
	input, cancelled := reads, ctx.Done()
	for running := 0; input != nil || len(queue) > 0; {
		var next <-chan read
		if running < parallel && len(queue) < 4*parallel+commitWindow {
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
			earlier, all := recorded, make(chan struct{})
			recorded = all
			go func() {
				defer close(all)
				// A reserved intent may ask about the record of a task before it.
				if strings.HasPrefix(r.task.Intent, config.ReservedPrefix) {
					<-earlier
				}
				o := run(r.task, func() { finished <- struct{}{} })
				<-earlier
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
