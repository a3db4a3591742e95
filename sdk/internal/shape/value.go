package shape

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"math"
	"reflect"
	"strconv"
	"strings"
	"unicode/utf8"
)

// maxDepth stops a value that contains itself.
const maxDepth = 1000

// Value returns a copy of v made only of nil, bool, string, json.Number, []any and map[string]any.
func Value(v any) (any, error) {
	out, err := value(v, 0)
	if err != nil {
		return nil, err
	}
	return out, nil
}

func value(v any, depth int) (any, *Error) {
	if depth > maxDepth {
		return nil, problem(tooDeep)
	}
	// Values that came from a frame need no reflection.
	switch t := v.(type) {
	case nil, bool:
		return v, nil
	case json.Number:
		return cmp.Or(t, "0"), nil
	case string:
		if utf8.ValidString(t) {
			return v, nil
		}
		return mend(t), nil
	case int:
		return json.Number(strconv.Itoa(t)), nil
	case []any:
		return listOf(len(t), func(i int) (any, *Error) { return value(t[i], depth+1) })
	case map[string]any:
		out := make(map[string]any, len(t))
		for key, item := range t {
			var err *Error
			if out[mend(key)], err = value(item, depth+1); err != nil {
				return nil, err.below(key)
			}
		}
		return out, nil
	}
	s, err := Of(reflect.TypeOf(v))
	if err != nil {
		return nil, problem("cannot be sent: %v", err)
	}
	return s.value(reflect.ValueOf(v), depth)
}

const tooDeep = "is nested too deeply, or contains itself"

// below is in, except that the path round a cycle is left out.
func (e *Error) below(key string) *Error {
	if e.problem == tooDeep {
		return e
	}
	return e.in(key)
}

func mend(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	return strings.ToValidUTF8(s, "\uFFFD")
}

func listOf(n int, item func(int) (any, *Error)) (any, *Error) {
	out := make([]any, n)
	for i := range out {
		var err *Error
		if out[i], err = item(i); err != nil {
			if err.problem != tooDeep {
				err = err.at(i)
			}
			return nil, err
		}
	}
	return out, nil
}

func (s *Shape) value(v reflect.Value, depth int) (any, *Error) {
	if depth++; depth > maxDepth {
		return nil, problem(tooDeep)
	}
	switch s.kind {
	case kindAny:
		return value(v.Interface(), depth)
	case kindBool:
		return v.Bool(), nil
	case kindString:
		return mend(v.String()), nil
	case kindNumber:
		return json.Number(cmp.Or(v.String(), "0")), nil
	case kindInt:
		return json.Number(strconv.FormatInt(v.Int(), 10)), nil
	case kindUint:
		return json.Number(strconv.FormatUint(v.Uint(), 10)), nil
	case kindFloat:
		return float(v.Float(), s.typ.Bits())
	case kindBytes:
		return base64.StdEncoding.EncodeToString(v.Bytes()), nil
	case kindPointer:
		if v.IsNil() {
			return nil, nil
		}
		return s.elem.value(v.Elem(), depth)
	case kindList:
		return listOf(v.Len(), func(i int) (any, *Error) { return s.elem.value(v.Index(i), depth) })
	case kindMap:
		out := make(map[string]any, v.Len())
		for it := v.MapRange(); it.Next(); {
			key := mend(it.Key().String())
			var err *Error
			if out[key], err = s.elem.value(it.Value(), depth); err != nil {
				return nil, err.below(key)
			}
		}
		return out, nil
	case kindStruct:
		return s.object(v, depth)
	}
	return ownForm(addressable(v).Interface())
}

func (s *Shape) object(v reflect.Value, depth int) (any, *Error) {
	out := make(map[string]any, len(s.fields))
	for i := range s.fields {
		f := &s.fields[i]
		member, nilEmbedded := v.FieldByIndexErr(f.index)
		if nilEmbedded != nil || f.omitEmpty && empty(member) || f.omitZero && zero(member) {
			continue
		}
		item, err := f.shape.value(member, depth)
		if err != nil {
			return nil, err.below(f.name)
		}
		if f.quoted && item != nil {
			text, err := json.Marshal(item)
			if err != nil {
				return nil, problem("cannot be sent: %v", err).in(f.name)
			}
			item = string(text)
		}
		out[f.name] = item
	}
	return out, nil
}

// addressable returns a pointer to a copy of v, which has all of the type's methods.
func addressable(v reflect.Value) reflect.Value {
	p := reflect.New(v.Type())
	p.Elem().Set(v)
	return p
}

func empty(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Array, reflect.Map, reflect.Slice, reflect.String:
		return v.Len() == 0
	case reflect.Struct:
		return false
	}
	return v.IsZero()
}

func zero(v reflect.Value) bool {
	type zeroer interface{ IsZero() bool }
	if k := v.Kind(); k == reflect.Pointer || k == reflect.Interface {
		z, ok := v.Interface().(zeroer)
		return v.IsNil() || ok && z.IsZero()
	}
	if z, ok := addressable(v).Interface().(zeroer); ok {
		return z.IsZero()
	}
	return v.IsZero()
}

func float(f float64, bits int) (any, *Error) {
	if math.IsNaN(f) || math.IsInf(f, 0) {
		return nil, problem("is %v, which JSON cannot hold", f)
	}
	if abs := math.Abs(f); abs != 0 && (abs < 1e-6 || abs >= 1e21) {
		return json.Number(strings.Replace(strconv.FormatFloat(f, 'e', -1, bits), "e-0", "e-", 1)), nil
	}
	return json.Number(strconv.FormatFloat(f, 'f', -1, bits)), nil
}

func ownForm(v any) (out any, _ *Error) {
	text, err := json.Marshal(v)
	if err == nil {
		out, err = parseJSON(text)
	}
	if err != nil {
		return nil, problem("cannot be sent: %v", err)
	}
	return out, nil
}

func parseJSON(text []byte) (v any, err error) {
	if !json.Valid(text) {
		return nil, errors.New(strconv.Quote(string(text)) + " is not JSON")
	}
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	err = dec.Decode(&v)
	return v, err
}
