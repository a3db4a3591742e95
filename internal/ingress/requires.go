package ingress

import (
	"errors"
	"fmt"
	"slices"

	"github.com/lamina-run/lamina/internal/jsonv"
)

// Requires holds the keys of a task's requires that the host acts on.
type Requires struct {
	TimeoutMS     int64
	HumanApproval bool
	Evidence      bool
	MinConfidence float64
	Format        string
	// DecisionEvidence is none, minimal, standard, full or empty.
	DecisionEvidence string
	// Bypass asks to skip layers, which the stack's bypass policy decides.
	Bypass []string
}

// parseRequires refuses a known key of the wrong type: read as absent, "human_approval": "yes" would run unapproved.
func parseRequires(object map[string]any) (Requires, error) {
	var r Requires
	var faults []error
	read := func(key, wants string, set func(v any) bool) {
		if v := object[key]; v != nil && !set(v) {
			faults = append(faults, fmt.Errorf(`"requires.%s" must be %s`, key, wants))
		}
	}
	read("timeout_ms", "a whole number from 1 to 10^12", func(v any) (ok bool) {
		r.TimeoutMS, ok = jsonv.AsInt(v)
		return ok && r.TimeoutMS > 0 && r.TimeoutMS <= 1e12
	})
	read("human_approval", "true or false", func(v any) (ok bool) { r.HumanApproval, ok = v.(bool); return ok })
	read("evidence", "true or false", func(v any) (ok bool) { r.Evidence, ok = v.(bool); return ok })
	read("format", "a string", func(v any) (ok bool) { r.Format, ok = v.(string); return ok })
	read("min_confidence", "a number from 0 to 1", func(v any) (ok bool) {
		r.MinConfidence, ok = jsonv.AsFloat(v)
		return ok && r.MinConfidence >= 0 && r.MinConfidence <= 1
	})
	read("decision_evidence", "none, minimal, standard or full", func(v any) bool {
		r.DecisionEvidence, _ = v.(string)
		return slices.Contains([]string{"none", "minimal", "standard", "full"}, r.DecisionEvidence)
	})
	read("bypass_layers", "an array of at most 1,000 layer ids", func(v any) (ok bool) {
		r.Bypass, ok = jsonv.AsStrings(v)
		return ok && len(r.Bypass) <= 1000
	})
	return r, errors.Join(faults...)
}
