package jsonv

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
)

// Check reports a value that is not JSON or that nests past maxDepth.
func Check(v any, maxDepth int) error {
	var err error
	switch v := v.(type) {
	case nil, bool, string, json.Number:
		return nil
	case []any:
		for i := 0; i < len(v) && err == nil && maxDepth > 0; i++ {
			err = Check(v[i], maxDepth-1)
		}
	case map[string]any:
		for _, e := range v {
			if err != nil || maxDepth <= 0 {
				break
			}
			err = Check(e, maxDepth-1)
		}
	default:
		return fmt.Errorf("holds a %T, which is not a JSON value", v)
	}
	if maxDepth <= 0 {
		return errors.New("is nested too deeply (limits.nesting)")
	}
	return err
}

// Equal reports whether a and b have the same canonical form.
func Equal(a, b any) bool {
	switch a := a.(type) {
	case []any:
		b, ok := b.([]any)
		return ok && slices.EqualFunc(a, b, Equal)
	case map[string]any:
		b, ok := b.(map[string]any)
		return ok && maps.EqualFunc(a, b, Equal)
	}
	return a == b
}

// Int makes a JSON number.
func Int[T ~int | ~int64](n T) json.Number { return json.Number(strconv.FormatInt(int64(n), 10)) }

// Float makes a JSON number from a finite f.
func Float(f float64) json.Number { return json.Number(strconv.FormatFloat(f, 'g', -1, 64)) }

// AsInt reads a whole number.
func AsInt(v any) (int64, bool) {
	n, ok := v.(json.Number)
	if !ok {
		return 0, false
	}
	if i, err := n.Int64(); err == nil {
		return i, true
	}
	f, err := n.Float64()
	return int64(f), err == nil && f >= -1<<53 && f <= 1<<53 && f == float64(int64(f))
}

// AsFloat reads a number.
func AsFloat(v any) (float64, bool) {
	n, ok := v.(json.Number)
	if !ok {
		return 0, false
	}
	f, err := n.Float64()
	return f, err == nil
}

// List makes a JSON array of strings.
func List(items []string) []any {
	list := make([]any, len(items))
	for i, s := range items {
		list[i] = s
	}
	return list
}

// AsStrings reads an array that holds only strings.
func AsStrings(v any) ([]string, bool) {
	list, ok := v.([]any)
	if !ok {
		return nil, false
	}
	items := make([]string, len(list))
	for i, e := range list {
		if items[i], ok = e.(string); !ok {
			return nil, false
		}
	}
	return items, true
}

// Get follows keys through objects.
func Get(v any, keys ...string) (any, bool) {
	for _, key := range keys {
		object, _ := v.(map[string]any)
		var ok bool
		if v, ok = object[key]; !ok {
			return nil, false
		}
	}
	return v, true
}

// With returns a copy of object in which key has the given value.
func With(object map[string]any, key string, v any) map[string]any {
	out := make(map[string]any, len(object)+1)
	maps.Copy(out, object)
	out[key] = v
	return out
}

// Kind names v's type for a message.
func Kind(v any) string {
	switch v.(type) {
	case nil:
		return "null"
	case bool:
		return "a boolean"
	case string:
		return "a string"
	case json.Number:
		return "a number"
	case []any:
		return "an array"
	}
	return "an object"
}

// Clone returns a copy of v that shares no object or array with it.
func Clone(v any) any {
	switch v := v.(type) {
	case []any:
		items := make([]any, len(v))
		for i, e := range v {
			items[i] = Clone(e)
		}
		return items
	case map[string]any:
		object := make(map[string]any, len(v))
		for key, e := range v {
			object[key] = Clone(e)
		}
		return object
	}
	return v
}
