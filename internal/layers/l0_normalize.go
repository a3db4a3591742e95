package layers

import (
	"context"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/ingress"
)

// normalize is L0. It puts the task into C0 and C2.
type normalize struct{}

func (*normalize) Run(_ context.Context, in *Input) (Output, error) {
	if in.Context.Text("C0", "run_id") != "" {
		// Doing it again would undo what earlier layers made of the input.
		return decided("ALREADY_NORMALIZED", "The task is already in the context")
	}
	out := Output{Delta: in.Event()}
	form := map[string]string{ingress.FromAEE: "an AEE task", ingress.FromEvent: "a JSON event", ingress.FromText: "text"}[in.Task.Source]
	out.decide("NORMALIZED", "Read %s with intent %s", form, in.Task.Intent)
	return out, nil
}

// Event is the delta that puts the task into the context.
func (r *Run) Event() bundle.Delta {
	t := r.Task
	d := make(bundle.Delta, 0, 12)
	d.Set(r.ID, "C0", "run_id")
	d.Set(t.ID, "C0", "task_id")
	d.Set(t.Corr, "C0", "corr")
	d.Set(t.Intent, "C0", "intent")
	d.Set(t.TS, "C0", "ts")
	d.Set(t.From, "C0", "from")
	d.Set(t.Source, "C0", "source")
	d.Set(t.Priority, "C0", "priority")
	d.Set(t.Priority, "C2", "priority")
	d.Set(t.Payload, "C2", "input")
	if t.Requires != nil {
		d.Set(t.Requires, "C0", "requires")
	} else {
		d.Set(map[string]any{}, "C0", "requires")
	}
	return d
}
