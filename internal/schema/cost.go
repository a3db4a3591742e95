package schema

import (
	"github.com/santhosh-tekuri/jsonschema/v6"
)

// Validation runs in the host, where nothing can interrupt it, and a plugin
// chooses both its schema and its output. Two subschemas that each refer to
// their parent would take years on a value sixty levels deep. So the most that
// the validator could do is counted first, and the count stops at a limit.
const (
	maxSteps     = 2_000_000
	maxReference = 1000
)

// meter counts down the steps that are left.
type meter struct{ left int }

// affordable reports whether checking v against s takes at most maxSteps.
func affordable(s *jsonschema.Schema, v any) bool {
	m := meter{maxSteps}
	m.visit(s, v, 0)
	return m.left >= 0
}

// visit counts s and its subschemas. hops is how many of those led here without moving in the value.
func (m *meter) visit(s *jsonschema.Schema, v any, hops int) {
	if s == nil || m.left < 0 {
		return
	}
	// Where a dynamic reference leads cannot be told from here.
	if hops > maxReference || s.DynamicRef != nil || s.RecursiveRef != nil {
		m.left = -1
		return
	}
	if m.left -= 1 + len(s.Required); s.Enum != nil {
		m.left -= len(s.Enum.Values) / 8
	}
	for _, subs := range [...][]*jsonschema.Schema{s.AllOf, s.AnyOf, s.OneOf, {s.Ref, s.Not, s.If, s.Then, s.Else}} {
		for _, sub := range subs {
			m.visit(sub, v, hops+1)
		}
	}
	switch v := v.(type) {
	case string:
		if m.left -= len(v) / 1000; s.Pattern != nil {
			m.match(s.Pattern, v)
		}
	case []any:
		m.items(s, v)
	case map[string]any:
		m.members(s, v, hops)
	}
}

func (m *meter) match(pattern jsonschema.Regexp, text string) {
	m.left -= 1 + len(text)*len(pattern.String())/200
}

// either visits a keyword that may hold a schema or something else.
func (m *meter) either(keyword, v any, hops int) {
	if s, ok := keyword.(*jsonschema.Schema); ok {
		m.visit(s, v, hops)
	}
}

func (m *meter) items(s *jsonschema.Schema, items []any) {
	tuple, _ := s.Items.([]*jsonschema.Schema)
	m.left -= len(items) / 8
	for i := 0; i < len(items) && m.left >= 0; i++ {
		for _, prefix := range [...][]*jsonschema.Schema{s.PrefixItems, tuple} {
			if i < len(prefix) {
				m.visit(prefix[i], items[i], 0)
			}
		}
		for _, keyword := range [...]any{s.Items2020, s.Contains, s.UnevaluatedItems, s.Items, s.AdditionalItems} {
			m.either(keyword, items[i], 0)
		}
	}
}

func (m *meter) members(s *jsonschema.Schema, object map[string]any, hops int) {
	m.left -= len(object) / 8
	for key, v := range object {
		if m.left < 0 {
			return
		}
		m.visit(s.DependentSchemas[key], object, hops+1)
		m.either(s.Dependencies[key], object, hops+1)
		m.visit(s.PropertyNames, key, 0)
		m.visit(s.Properties[key], v, 0)
		for pattern, sub := range s.PatternProperties {
			m.match(pattern, key)
			m.visit(sub, v, 0)
		}
		if s.Properties[key] == nil {
			m.either(s.AdditionalProperties, v, 0)
			m.visit(s.UnevaluatedProperties, v, 0)
		}
	}
}
