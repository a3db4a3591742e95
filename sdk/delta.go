package sdk

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

func lookup(v any, path string) any {
	for key := range strings.SplitSeq(path, ".") {
		switch parent := v.(type) {
		case map[string]any:
			v = parent[key]
		case []any:
			i, err := strconv.Atoi(key)
			if err != nil || i < 0 || i >= len(parent) {
				return nil
			}
			v = parent[i]
		default:
			return nil
		}
	}
	return v
}

// replace returns context with value at path. It copies the maps on the way
// and shares the rest, so that the original remains to be compared with.
func replace(context map[string]any, path string, value any) (map[string]any, error) {
	keys := strings.Split(path, ".")
	if p := keys[0]; len(p) != 2 || p[0] != 'C' || p[1] < '0' || p[1] > '6' || slices.Contains(keys, "") {
		return nil, errors.New("a path starts with C0 to C6 and has no empty part")
	}
	if value == nil && lookup(context, strings.Join(keys[:len(keys)-1], ".")) == nil && len(keys) > 1 {
		return context, nil // Deleting what is not there must not make its parents.
	}
	changed, err := with(context, keys, value)
	m, _ := changed.(map[string]any)
	return m, err
}

func with(parent any, keys []string, value any) (_ any, err error) {
	if len(keys) == 0 {
		return value, nil
	}
	if items, ok := parent.([]any); ok {
		i, err := strconv.Atoi(keys[0])
		if err != nil || i < 0 || i >= len(items) {
			return nil, errors.New("the array has no item " + strconv.Quote(keys[0]))
		}
		items = slices.Clone(items)
		items[i], err = with(items[i], keys[1:], value)
		return items, err
	}
	old, _ := parent.(map[string]any)
	m := make(map[string]any, len(old)+1)
	maps.Copy(m, old)
	m[keys[0]], err = with(old[keys[0]], keys[1:], value)
	return m, err
}

// diff returns the merge patch (RFC 7386) that turns before into after, or nil if they are equal.
func diff(before, after map[string]any) (patch map[string]any) {
	if reflect.ValueOf(before).UnsafePointer() == reflect.ValueOf(after).UnsafePointer() {
		return nil
	}
	set := func(key string, v any) {
		if patch == nil {
			patch = map[string]any{}
		}
		patch[key] = v
	}
	for key := range before {
		if _, kept := after[key]; !kept {
			set(key, nil)
		}
	}
	for key, now := range after {
		was, existed := before[key]
		wasMap, fromMap := was.(map[string]any)
		nowMap, toMap := now.(map[string]any)
		if fromMap && toMap {
			if inner := diff(wasMap, nowMap); inner != nil {
				set(key, inner)
			}
		} else if !existed || !equal(was, now) {
			set(key, now)
		}
	}
	return patch
}

func equal(a, b any) bool {
	switch a := a.(type) {
	case map[string]any:
		b, ok := b.(map[string]any)
		return ok && maps.EqualFunc(a, b, equal)
	case []any:
		b, ok := b.([]any)
		return ok && slices.EqualFunc(a, b, equal)
	}
	return a == b
}
