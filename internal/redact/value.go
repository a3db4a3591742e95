package redact

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Value redacts decoded JSON, keys and numbers included, and returns it with
// the number of replacements. It never changes v: what held a find is copied,
// and the rest is shared. A number that held a find becomes a string.
func (r *Redactor) Value(v any) (any, int) {
	if r == nil {
		return v, 0
	}
	switch x := v.(type) {
	case nil, bool:
	case string:
		if s, n := r.text(x, r.builtin); n > 0 {
			return s, n
		}
	case json.Number:
		if s, n := r.text(string(x), r.builtin); n > 0 {
			return s, n
		}
	case []any:
		if out, n := r.array(x); n > 0 {
			return out, n
		}
	case map[string]any:
		if out, n := r.object(x); n > 0 {
			return out, n
		}
	default:
		return r.goValue(v)
	}
	return v, 0
}

// goValue keeps a value of some other type from slipping past unread.
func (r *Redactor) goValue(v any) (any, int) {
	var decoded any
	data, err := json.Marshal(v)
	if err == nil {
		dec := json.NewDecoder(bytes.NewReader(data))
		dec.UseNumber()
		err = dec.Decode(&decoded)
	}
	if err != nil {
		return marker(secretName), 1
	}
	if out, n := r.Value(decoded); n > 0 {
		return out, n
	}
	return v, 0
}

func (r *Redactor) array(in []any) (out []any, count int) {
	for i, v := range in {
		if v, n := r.Value(v); n > 0 {
			if out == nil {
				out = slices.Clone(in)
			}
			out[i] = v
			count += n
		}
	}
	return out, count
}

func (r *Redactor) object(in map[string]any) (out map[string]any, count int) {
	var renamed map[string]string
	for key, v := range in {
		v, inValue := r.member(key, v)
		hidden, inKey := r.text(key, r.builtin)
		if inValue+inKey == 0 {
			continue
		}
		if out == nil {
			out = maps.Clone(in)
		}
		out[key] = v
		count += inValue + inKey
		if inKey > 0 {
			if renamed == nil {
				renamed = map[string]string{}
			}
			renamed[key] = hidden
		}
	}
	if renamed != nil {
		r.rename(out, renamed)
	}
	return out, count
}

func (r *Redactor) member(key string, v any) (any, int) {
	s, isString := v.(string)
	for _, rule := range r.keys {
		if strings.EqualFold(key, rule.key) {
			if s != "" && r.markerLen(s) == len(s) {
				return v, 0
			}
			return marker(rule.name), 1
		}
	}
	// Only its key tells the version 1.2.3.4 from an address. A key that is
	// itself redacted would say something else the next time.
	if isString && hasSuffixFold(key, "version") && span(s, 0, digit|dot) == len(s) {
		if _, n := r.text(key, r.builtin); n == 0 {
			if s, n := r.text(s, r.builtin&^ipAddress); n > 0 {
				s, more := r.text(s, r.builtin)
				return s, n + more
			}
			return v, 0
		}
	}
	return r.Value(v)
}

// rename moves entries to their redacted keys. Keys that would collide get an
// ordinal inside their first marker, [REDACTED:email#2], in the originals' order.
func (r *Redactor) rename(object map[string]any, renamed map[string]string) {
	originals := slices.Sorted(maps.Keys(renamed))
	values := make([]any, len(originals))
	for i, key := range originals {
		values[i] = object[key]
		delete(object, key)
	}
	ordinals := map[string]int{}
	for i, original := range originals {
		key := renamed[original]
		if _, taken := object[key]; taken {
			first := r.markers(key)[0]
			before, after := key[:span(key, first.start+len(markerOpen), keyChar|dot)], key[first.end-1:]
			for base := before + after; taken; _, taken = object[key] {
				ordinals[base]++
				key = before + "#" + strconv.Itoa(ordinals[base]+1) + after
			}
		}
		object[key] = values[i]
	}
}

// Concerns reports whether an object's member would be changed for its key alone.
func (r *Redactor) Concerns(key string) bool {
	if r == nil {
		return false
	}
	_, inKey := r.text(key, r.builtin)
	_, inValue := r.member(key, true)
	return inKey+inValue > 0
}
