package layers

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/trace"
)

// reservedIntent answers one of AEE's own intents with a struct for its result payload.
type reservedIntent func(ctx context.Context, in *Input) (any, error)

func reservedIntents() map[string]reservedIntent {
	return map[string]reservedIntent{
		"aee.status.ping":      ping,
		"aee.status.health":    health,
		"aee.spec.query":       specVersion,
		"aee.capability.list":  capabilities,
		"aee.context.fetch":    fetchRecord,
		"aee.context.refute":   refute,
		"aee.validate.payload": validatePayload,
	}
}

func reserved(ctx context.Context, in *Input) (Output, error) {
	var out Output
	handle := reservedIntents()[in.Task.Intent]
	if handle == nil {
		known := config.Names(reservedIntents())
		return out.refuse("NO_FASTPATH", failure.New(failure.NoRoute, "AEE defines no intent %q%s", in.Task.Intent, conf.Suggest(in.Task.Intent, known)))
	}
	result, err := handle(ctx, in)
	if err != nil {
		return out, err
	}
	response, err := jsonv.From(result, 2*in.Config.Limits.Nesting+16)
	return answer(response, "FASTPATH_RESERVED", "Answered the reserved intent "+in.Task.Intent), err
}

// text returns a string of the task's payload, which must be there.
func (in *Input) text(key string) (string, error) {
	s := in.Context.Text("C2", "input", key)
	if s == "" {
		return "", failure.New(failure.BadTask, "%s needs a string %q in its payload", in.Task.Intent, key)
	}
	return s, nil
}

func ping(context.Context, *Input) (any, error) {
	return struct {
		Pong bool `json:"pong"`
	}{true}, nil
}

func specVersion(context.Context, *Input) (any, error) {
	return struct {
		Version string `json:"aee_version"`
	}{"1"}, nil
}

func health(ctx context.Context, in *Input) (any, error) {
	status := "healthy"
	if in.Ledger.Ping(ctx) != nil {
		status = "unhealthy"
	}
	return struct {
		Status string `json:"status"`
	}{status}, nil
}

// capabilities lists only what the principal could run.
func capabilities(_ context.Context, in *Input) (any, error) {
	callable := in.Caller.Callable()
	intents := slices.Concat(config.Names(reservedIntents()), callable)
	for _, route := range in.Config.Routes {
		if !slices.ContainsFunc(route.Steps, func(s *config.Step) bool { return !slices.Contains(callable, s.Tool) }) {
			intents = append(intents, route.Intent)
		}
	}
	if namespace := strings.TrimRight(in.Context.Text("C2", "input", "namespace_filter"), ".*"); namespace != "" {
		intents = slices.DeleteFunc(intents, func(i string) bool { return i != namespace && !strings.HasPrefix(i, namespace+".") })
	}
	slices.Sort(intents)
	return struct {
		Intents []string `json:"intents"`
	}{slices.Compact(intents)}, nil
}

// find looks among the principal's own records only.
func (in *Input) find(ctx context.Context) (id string, record []byte, found bool, err error) {
	if id, err = in.text("id"); err == nil {
		record, found, err = in.Ledger.Find(ctx, in.Principal.ID, id)
	}
	return id, record, found, err
}

func fetchRecord(ctx context.Context, in *Input) (any, error) {
	var result struct {
		Found    bool   `json:"found"`
		Envelope any    `json:"envelope,omitempty"`
		Hash     string `json:"hash,omitempty"`
	}
	_, record, found, err := in.find(ctx)
	if found && err == nil {
		result.Found, result.Hash = true, jsonv.DigestBytes(record)
		result.Envelope, err = jsonv.Parse(record, 2*in.Config.Limits.Nesting+8)
	}
	return result, err
}

func refute(ctx context.Context, in *Input) (any, error) {
	reason, err := in.text("reason")
	if err != nil {
		return nil, err
	}
	id, _, found, err := in.find(ctx)
	if found {
		in.Trace.Event(trace.IntentRefute, trace.Refute{Principal: in.Principal.ID, Envelope: id, Reason: in.Trace.Text(reason)})
	}
	return struct {
		Acknowledged bool `json:"acknowledged"`
	}{found}, err
}

// validatePayload checks a payload against the tools that its intent would call, or a result against their output.
func validatePayload(_ context.Context, in *Input) (any, error) {
	intent, err := in.text("intent")
	if err != nil {
		return nil, err
	}
	payload := in.Context.Object("C2", "input", "payload_to_validate")
	if payload == nil {
		return nil, failure.New(failure.BadTask, "%s needs an object \"payload_to_validate\" in its payload", in.Task.Intent)
	}
	route := in.Config.Route(intent)
	steps := in.stepsFor(intent, route)
	isResult := in.Context.Text("C2", "input", "type_hint") == "result"
	var faults []string
	if route == nil && steps == nil && reservedIntents()[intent] == nil {
		faults = append(faults, fmt.Sprintf("no route or tool has the intent %q", intent))
	} else if route != nil && isResult {
		faults = route.Output.Check(payload)
	}
	for _, step := range steps {
		switch t := in.Gateway.Tool(step.Tool); {
		case in.Caller.Permit(t) != nil:
			faults = append(faults, fmt.Sprintf("%s may not call tool %q", in.Principal.ID, t.Name))
		case isResult && len(steps) == 1:
			faults = append(faults, t.Output.Check(payload)...)
		case !isResult && step.Fixed == nil && step.Computed == nil:
			shaped, _ := t.Input.Shape(payload)
			faults = append(faults, t.Input.Check(shaped)...)
		}
	}
	return struct {
		Valid  bool     `json:"valid"`
		Errors []string `json:"errors,omitempty"`
	}{len(faults) == 0, faults}, nil
}
