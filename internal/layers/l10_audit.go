package layers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/store"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// auditor is L10. It seals the context and writes back what the run may leave
// for later ones. The summary and the last commit are the engine's, so that a
// stack without this layer is still recorded whole.
type auditor struct{}

func (*auditor) Run(ctx context.Context, in *Input) (Output, error) {
	var out Output
	digest, records := in.Context.Digest(), in.Trace.Count()
	out.Delta.Set(map[string]any{"context": digest, "records": jsonv.Int(records)}, "C6", "seal")
	out.decide("SEALED", "Sealed the context at %.19s after %s", digest, count(records, "record"))
	if in.Ending != "" {
		return out, nil
	}
	notes := in.notes(&out)
	key := in.cacheKey.Load()
	// Repeating the answer of a run that wrote something would claim a write that did not happen.
	cache := key != nil && !in.Calls.Wrote() && len(in.Context.Object("C5", "results")) > 0
	if len(notes) == 0 && !cache {
		return out, nil
	}
	payload, _, f := in.Assemble()
	if f != nil {
		return out.refuse("WRITEBACK_SKIPPED", f)
	}
	// Nothing is kept from a run that the ledger does not have.
	if err := in.Trace.Flush(ctx); err != nil {
		return out.refuse("WRITEBACK_FAILED", failure.Unrecorded(err))
	}
	if len(notes) > 0 {
		err := in.Store.Remember(ctx, in.Principal.ID, in.ID, notes)
		if err := out.stored(err, "MEMORY_WRITTEN", "Remembered "+orNone(config.Names(notes))); err != nil {
			return out, err
		}
	}
	if !cache {
		return out, nil
	}
	ttl := time.Duration(in.Route.CacheTTLMS) * time.Millisecond
	err := in.Store.CachePut(ctx, in.Principal.ID, in.Generation, *key, jsonv.Append(nil, payload), ttl)
	return out, out.stored(err, "CACHED", fmt.Sprintf("Cached the result for %s", ttl))
}

// stored records a write-back. Something too large to keep does not cost the caller its result.
func (o *Output) stored(err error, code, reason string) error {
	if limit, ok := errors.AsType[*store.LimitError](err); ok {
		code, reason, err = "WRITEBACK_REFUSED", limit.Error(), nil
	}
	if err == nil {
		o.decide(code, "%s", reason)
	}
	return err
}

// notes returns the memory that layers (at C3.remember) and the route ask to keep, as far as policy permits.
func (in *Input) notes(out *Output) map[string]json.RawMessage {
	wanted := maps.Clone(in.Context.Object("C3", "remember"))
	if results := in.Context.Object("C5", "results"); in.Route != nil && in.Route.RememberCEL != nil && len(results) > 0 {
		if wanted == nil {
			wanted = map[string]any{}
		}
		vars := in.vars(results)
		vars.Result = combined(results)
		for _, key := range config.Names(in.Route.RememberCEL) {
			if value, err := in.Route.RememberCEL[key].Eval(vars); err != nil {
				out.decide("WRITEBACK_REFUSED", "Memory %q: %v", key, err)
			} else {
				wanted[key] = value
			}
		}
	}
	var refused []string
	for _, key := range config.Names(wanted) {
		// A fast-path run has not passed the gate, and so changes nothing.
		if !in.Caller.Allowed() || !adcs.MatchAny(in.Principal.Memory, key) || !in.Context.Permits("memory_keys", key) {
			refused = append(refused, key)
			delete(wanted, key)
		}
	}
	if refused != nil {
		out.decide("WRITEBACK_REFUSED", "Policy does not permit remembering %s; list it in principals.%s.memory", orNone(refused), in.Principal.ID)
	}
	if len(wanted) == 0 {
		return nil
	}
	hidden, _ := in.Redactor.Value(wanted)
	notes := make(map[string]json.RawMessage, len(wanted))
	for key, value := range hidden.(map[string]any) {
		notes[key] = jsonv.Append(nil, value)
	}
	return notes
}
