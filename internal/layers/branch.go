package layers

import (
	"context"
	"time"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/failure"
)

// alertFast is branch.alert_fast. It goes straight from the route to its
// tools under a short deadline, with no planning, retrieval or verification.
type alertFast struct {
	TimeoutMS int64 `conf:"timeout_ms,min=1"`
}

func (l *alertFast) Run(ctx context.Context, in *Input) (Output, error) {
	late := failure.New(failure.Timeout, "the alert branch passed its %d ms", l.TimeoutMS).By("config.timeout_ms", "raise config.timeout_ms of %s", in.Node.ID)
	ctx, cancel := context.WithTimeoutCause(ctx, time.Duration(l.TimeoutMS)*time.Millisecond, late)
	defer cancel()
	out, err := new(executor).Run(ctx, in)
	out.Delta.Set("urgent", "C2", "priority")
	out.decide("ALERT_FAST", "Ran the route's steps at once, within %d ms", l.TimeoutMS)
	return out, err
}

// restricted is branch.restricted. It takes away tools and the network, and answers in text.
type restricted struct{}

func (*restricted) Run(_ context.Context, in *Input) (Output, error) {
	var out Output
	out.Delta.Set(bundle.ModeRestricted, "C5", "mode")
	out.Delta.Set([]any{}, "C4", "allowed_tools")
	out.Delta.Set("disabled", "C4", "network_access")
	if in.Control.RequireHITL {
		out.decide("DEFERRED", "Tools and network are off until a person decides")
		return out, nil
	}
	why := "the run is restricted"
	if rules := in.Context.Text("C4", "restricted_by"); rules != "" {
		why += " by policy " + rules
	}
	out.Delta.Set(in.textOnly(why), "C2", "response")
	out.decide("RESTRICTED", "Tools and network are off; answered in text")
	return out, nil
}
