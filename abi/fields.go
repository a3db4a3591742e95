package abi

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/lamina-run/lamina/abi/accp"
)

// fields reads a frame's parameters, or a map inside them, by name and type.
// A null counts as absent. The first fault is kept at the root and reported by close.
type fields struct {
	params accp.Params    // at the root
	values map[string]any // below it
	asked  []string
	room   [8]string // backs asked
	strict bool

	parent *fields
	label  string
	err    *accp.Error
}

func (s Sender) read(f accp.Frame) *fields {
	return &fields{params: f.Params, strict: s == FromGuest, label: kind(f)}
}

func violation(code accp.Code, message string) *accp.Error {
	return &accp.Error{Code: code, Offset: -1, Message: message}
}

// quote shows a plugin's text in a message, short and free of control characters.
func quote(s string) string {
	const limit = 60
	if len(s) > limit {
		return strconv.Quote(s[:limit]) + "..."
	}
	return strconv.Quote(s)
}

func (r *fields) fail(code accp.Code, key, problem string) {
	for ; r.parent != nil; r = r.parent {
		key = r.label + "." + key
	}
	if r.err == nil {
		r.err = violation(code, r.label+": field "+quote(key)+" "+problem)
	}
}

func (r *fields) mistyped(key, want string, got any) {
	var is string
	switch got.(type) {
	case nil:
		is = "null"
	case bool:
		is = "a boolean"
	case string:
		is = "a string"
	case json.Number:
		is = "a number"
	case []any:
		is = "an array"
	case map[string]any:
		is = "a map"
	case accp.Ref:
		is = "a reference"
	default:
		is = fmt.Sprintf("a %T", got)
	}
	r.fail(accp.InvalidType, key, "must be "+want+", not "+is)
}

// close refuses the keys that nothing asked for, and at the root returns the first fault.
func (r *fields) close() error {
	if r.strict {
		var unknown []string
		for _, p := range r.params {
			if !slices.Contains(r.asked, p.Key) {
				unknown = append(unknown, p.Key)
			}
		}
		for key := range r.values {
			if !slices.Contains(r.asked, key) {
				unknown = append(unknown, key)
			}
		}
		if len(unknown) > 0 {
			r.fail(accp.InvalidType, slices.Min(unknown), "is unknown; the fields are "+strings.Join(r.asked, ", "))
		}
	}
	if r.err != nil {
		return r.err
	}
	return nil
}

func (r *fields) lookup(key string) (any, bool) {
	if r.asked == nil {
		r.asked = r.room[:0]
	}
	r.asked = append(r.asked, key)
	if r.parent == nil {
		return r.params.Get(key)
	}
	v, ok := r.values[key]
	return v, ok
}

func typed[T any](r *fields, key, want string) (T, bool) {
	v, _ := r.lookup(key)
	t, ok := v.(T)
	if !ok && v != nil {
		r.mistyped(key, want, v)
	}
	return t, ok
}

func (r *fields) text(key string) string {
	s, _ := typed[string](r, key, "a string")
	return s
}

// name reads a string that must be there and not be empty.
func (r *fields) name(key string) string {
	s := r.text(key)
	if s == "" {
		r.fail(accp.InvalidType, key, "is required")
	}
	return s
}

// choice reads an optional string that must be one of allowed.
func (r *fields) choice(key string, allowed ...string) string {
	s, ok := typed[string](r, key, "a string")
	if ok && !slices.Contains(allowed, s) {
		r.fail(accp.InvalidType, key, "must be "+strings.Join(allowed, " or ")+", not "+quote(s))
	}
	return s
}

func (r *fields) schema(code string) {
	if s, ok := typed[string](r, "schema", "a string"); ok && s != code {
		r.fail(accp.UnknownSchema, "schema", "must be "+code+", not "+quote(s))
	}
}

func (r *fields) flag(key string) bool {
	b, _ := typed[bool](r, key, "true or false")
	return b
}

func (r *fields) integer(key string) (int64, bool) {
	text, ok := typed[json.Number](r, key, "an integer")
	if !ok {
		return 0, false
	}
	n, err := text.Int64()
	if err != nil {
		r.fail(accp.InvalidType, key, "must be a 64-bit integer, not "+quote(string(text)))
	}
	return n, true
}

func (r *fields) texts(key string) []string {
	items, _ := typed[[]any](r, key, "an array")
	var out []string
	for i, item := range items {
		s, ok := item.(string)
		if !ok {
			r.mistyped(index(key, i), "a string", item)
			return nil
		}
		out = append(out, s)
	}
	return out
}

// object reads a map of the user's JSON.
func (r *fields) object(key string) map[string]any {
	m, _ := typed[map[string]any](r, key, "a map")
	r.plain(key, m)
	return m
}

// plain keeps a guest's references out of values that the host treats as JSON.
func (r *fields) plain(key string, v any) {
	if r.strict && holdsRef(v) {
		r.fail(accp.RefNotFound, key, "holds a $reference, and a plugin has no state to refer to")
	}
}

func holdsRef(v any) bool {
	switch v := v.(type) {
	case accp.Ref:
		return true
	case []any:
		return slices.ContainsFunc(v, holdsRef)
	case map[string]any:
		for _, item := range v {
			if holdsRef(item) {
				return true
			}
		}
	}
	return false
}

func within[T any](r *fields, label string, m map[string]any, shape func(*fields) T) T {
	inner := &fields{values: m, strict: r.strict, parent: r, label: label}
	v := shape(inner)
	_ = inner.close() // Its faults went to the root.
	return v
}

// nested reads an optional map with shape.
func nested[T any](r *fields, key string, shape func(*fields) T) (v T) {
	if m, ok := typed[map[string]any](r, key, "a map"); ok {
		v = within(r, key, m, shape)
	}
	return v
}

// each reads an optional array of maps with shape.
func each[T any](r *fields, key string, shape func(*fields) T) (out []T) {
	items, _ := typed[[]any](r, key, "an array")
	root := r
	for root.parent != nil {
		root = root.parent
	}
	for i := 0; i < len(items) && root.err == nil; i++ {
		if m, ok := items[i].(map[string]any); ok {
			out = append(out, within(r, index(key, i), m, shape))
		} else {
			r.mistyped(index(key, i), "a map", items[i])
		}
	}
	return out
}

func index(key string, i int) string { return key + "[" + strconv.Itoa(i) + "]" }

// list converts items to a frame's array.
func list[T any](items []T, convert func(T) any) []any {
	out := make([]any, len(items))
	for i, item := range items {
		out[i] = convert(item)
	}
	return out
}

// textList converts strings to a frame's array. Like all text that the shapes
// carry for people, they are mended if they are not UTF-8.
func textList(items []string) []any { return list(items, func(s string) any { return mend(s) }) }

func mend(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }

func number(n int64) json.Number { return json.Number(strconv.FormatInt(n, 10)) }
