package schema

import (
	"maps"
	"slices"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// maxExpansion bounds the work of checking one value. Validation runs in the
// host, outside any sandbox, and forty allOf pairs that refer to one another
// would take years.
const maxExpansion = 100_000

// expansion counts the subschemas of s with every reference written out. A
// reference back to a schema that is still being counted counts as one.
func expansion(s *jsonschema.Schema, counted map[*jsonschema.Schema]int) int {
	if s == nil {
		return 0
	}
	if n, ok := counted[s]; ok {
		return n
	}
	counted[s] = 1
	n := 1
	for _, sub := range subschemas(s) {
		n = min(n+expansion(sub, counted), maxExpansion+1)
	}
	counted[s] = n
	return n
}

func subschemas(s *jsonschema.Schema) []*jsonschema.Schema {
	subs := slices.Concat(s.AllOf, s.AnyOf, s.OneOf, s.PrefixItems, []*jsonschema.Schema{
		s.Ref, s.RecursiveRef, s.Not, s.If, s.Then, s.Else, s.PropertyNames, s.Contains, s.Items2020,
		s.UnevaluatedProperties, s.UnevaluatedItems,
	})
	if s.DynamicRef != nil {
		subs = append(subs, s.DynamicRef.Ref)
	}
	subs = slices.AppendSeq(subs, maps.Values(s.Properties))
	subs = slices.AppendSeq(subs, maps.Values(s.PatternProperties))
	subs = slices.AppendSeq(subs, maps.Values(s.DependentSchemas))
	for _, v := range slices.AppendSeq([]any{s.AdditionalProperties, s.Items, s.AdditionalItems}, maps.Values(s.Dependencies)) {
		switch v := v.(type) {
		case *jsonschema.Schema:
			subs = append(subs, v)
		case []*jsonschema.Schema:
			subs = append(subs, v...)
		}
	}
	return subs
}
