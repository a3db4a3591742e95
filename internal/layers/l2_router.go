package layers

import (
	"context"
	"fmt"
	"strings"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// router is L2. It answers what needs no tool: reserved intents, configured
// answers and the principal's own cached results.
type router struct{}

func (*router) Run(ctx context.Context, in *Input) (Output, error) {
	switch route := in.Route; {
	case in.Task.Needs.HumanApproval:
		return decided("NO_FASTPATH", "The task requires approval, which only the policy gate can ask for")
	case in.Task.Tool != "":
		return decided("NO_FASTPATH", "A direct call always reaches its tool")
	case strings.HasPrefix(in.Task.Intent, config.ReservedPrefix):
		return reserved(ctx, in)
	case route != nil && route.Response != nil:
		return answer(route.Response, "FASTPATH_ANSWER", "Route "+route.Intent+" has a configured answer"), nil
	case route != nil && route.CacheTTLMS > 0:
		return cached(ctx, in)
	}
	return decided("NO_FASTPATH", "No configured or cached answer for this intent")
}

func answer(response any, code, reason string) Output {
	var out Output
	out.Delta.Set(response, "C2", "response")
	out.Control.HaltPipeline = true
	out.decide(code, "%s", reason)
	return out
}

func cached(ctx context.Context, in *Input) (Output, error) {
	// A hit skips the policy gate, so the key holds all of the task that a rule could read but its ids and time.
	t := in.Task
	key := jsonv.Digest([]any{
		in.Stack.ID, t.Intent, t.From, t.Source, t.Priority, t.Payload, in.Context.Value("C2", "input"), t.Requires, jsonv.List(t.Needs.Bypass),
	})
	stored, hit, err := in.Store.CacheGet(ctx, in.Principal.ID, in.Generation, key)
	if err != nil {
		return Output{}, fmt.Errorf("reading the cache: %w", err)
	}
	if !hit {
		in.cacheKey.Store(&key)
		return decided("CACHE_MISS", "%s has no cached answer for this input", in.Principal.ID)
	}
	response, err := jsonv.Parse(stored, 2*in.Config.Limits.Nesting)
	if err != nil {
		return Output{}, fmt.Errorf("reading the cache: %w", err)
	}
	return answer(response, "CACHE_HIT", "Answered from the cache of "+in.Principal.ID), nil
}
