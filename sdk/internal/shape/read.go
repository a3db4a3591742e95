package shape

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// Error is a value that does not fit, and where.
type Error struct {
	path, problem string
}

func problem(format string, args ...any) *Error { return &Error{problem: fmt.Sprintf(format, args...)} }

func (e *Error) in(key string) *Error {
	e.path = "." + key + e.path
	return e
}

func (e *Error) at(i int) *Error {
	e.path = "[" + strconv.Itoa(i) + "]" + e.path
	return e
}

func (e *Error) Error() string {
	if e.path == "" {
		return e.problem
	}
	return strconv.Quote(strings.TrimPrefix(e.path, ".")) + " " + e.problem
}

// Read stores the value v in what dst points to; an interface there shares v's
// maps and arrays. When strict, v is held to the type's input schema and
// defaults are filled in. Otherwise only types must fit, and null leaves a field alone.
func Read(v, dst any, strict bool) error {
	to := reflect.ValueOf(dst)
	if to.Kind() != reflect.Pointer || to.IsNil() {
		return fmt.Errorf("cannot be stored in a %T: it must be a pointer that is not nil", dst)
	}
	s, err := Of(to.Type().Elem())
	if err != nil {
		return err
	}
	if err := s.read(v, to.Elem(), strict); err != nil {
		return err
	}
	return nil
}

func (s *Shape) read(v any, to reflect.Value, strict bool) *Error {
	if v == nil && (!strict || s.kind == kindPointer || s.kind == kindAny) {
		return nil
	}
	switch s.kind {
	case kindAny:
		if s.typ.NumMethod() > 0 {
			return problem("cannot be stored in a %s", s.typ)
		}
		to.Set(reflect.ValueOf(v))
	case kindPointer:
		if to.IsNil() {
			to.Set(reflect.New(s.elem.typ))
		}
		return s.elem.read(v, to.Elem(), strict)
	case kindBool:
		b, ok := v.(bool)
		if !ok {
			return problem("must be true or false")
		}
		to.SetBool(b)
	case kindString:
		text, ok := v.(string)
		if !ok {
			return problem("must be a string")
		}
		to.SetString(text)
	case kindBytes:
		text, ok := v.(string)
		data, err := base64.StdEncoding.DecodeString(text)
		if !ok || err != nil {
			return problem("must be a string in base64")
		}
		to.SetBytes(data)
	case kindInt, kindUint, kindFloat, kindNumber:
		return s.readNumber(v, to)
	case kindList:
		return s.readList(v, to, strict)
	case kindMap, kindStruct:
		m, ok := v.(map[string]any)
		if !ok {
			return problem("must be an object")
		}
		if s.kind == kindMap {
			return s.readMap(m, to, strict)
		}
		return s.readStruct(m, to, strict)
	default:
		return s.readOwnForm(v, to)
	}
	return nil
}

func (s *Shape) readOwnForm(v any, to reflect.Value) *Error {
	text, err := json.Marshal(v)
	if err == nil {
		err = json.Unmarshal(text, to.Addr().Interface())
	}
	switch {
	case s.kind == kindTime && (err != nil || v == nil):
		return problem("must be a time such as 2026-03-14T02:00:00Z")
	case s.kind == kindText && v == nil:
		return problem("must be a string")
	case err != nil:
		return problem("is not a valid %s: %v", s.typ, err)
	}
	return nil
}

func (s *Shape) readNumber(v any, to reflect.Value) *Error {
	n, ok := v.(json.Number)
	if !ok {
		return problem("must be a number")
	}
	var err error
	switch s.kind {
	case kindNumber:
		to.SetString(string(n))
	case kindFloat:
		var f float64
		f, err = strconv.ParseFloat(string(n), s.typ.Bits())
		to.SetFloat(f)
	case kindInt:
		var i int64
		i, err = strconv.ParseInt(wholeDigits(n), 10, s.typ.Bits())
		to.SetInt(i)
	default:
		var u uint64
		u, err = strconv.ParseUint(wholeDigits(n), 10, s.typ.Bits())
		to.SetUint(u)
	}
	if err != nil {
		return problem("must be a number that fits the type %s", s.typ.Kind())
	}
	return nil
}

// wholeDigits spells out 5.0 and 1e3, which JSON Schema counts as integers, as far as a float is exact.
func wholeDigits(n json.Number) string {
	if strings.ContainsAny(string(n), ".eE") {
		if f, err := n.Float64(); err == nil && f == math.Trunc(f) && math.Abs(f) < 1<<53 {
			return strconv.FormatInt(int64(f), 10)
		}
	}
	return string(n)
}

func (s *Shape) readList(v any, to reflect.Value, strict bool) *Error {
	items, ok := v.([]any)
	switch {
	case !ok:
		return problem("must be an array")
	case s.typ.Kind() == reflect.Slice:
		to.Set(reflect.MakeSlice(s.typ, len(items), len(items)))
	case len(items) != to.Len():
		return problem("must have %d items", to.Len())
	}
	for i, item := range items {
		if err := s.elem.read(item, to.Index(i), strict); err != nil {
			return err.at(i)
		}
	}
	return nil
}

func (s *Shape) readMap(m map[string]any, to reflect.Value, strict bool) *Error {
	if to.IsNil() {
		to.Set(reflect.MakeMapWithSize(s.typ, len(m)))
	}
	key, item := reflect.New(s.typ.Key()).Elem(), reflect.New(s.elem.typ).Elem()
	for k, v := range m {
		item.SetZero()
		if err := s.elem.read(v, item, strict); err != nil {
			return err.in(k)
		}
		key.SetString(k)
		to.SetMapIndex(key, item)
	}
	return nil
}

func (s *Shape) readStruct(m map[string]any, to reflect.Value, strict bool) *Error {
	known := 0
	var missing *Error
	for i := range s.fields {
		f := &s.fields[i]
		v, ok := m[f.name]
		switch {
		case ok:
			known++
		case strict && f.rules.fallback != nil:
			v, _ = Value(f.rules.fallback) // A copy, of a value that is already plain.
		default:
			if strict && missing == nil && f.required() {
				missing = problem("is required").in(f.name)
			}
			continue
		}
		if err := f.read(v, reach(to, f.index), strict); err != nil {
			return err.in(f.name)
		}
	}
	// A misspelt key is the likelier cause of a missing one, so it is reported first.
	if strict && known < len(m) {
		names := make([]string, len(s.fields))
		for i := range s.fields {
			names[i] = s.fields[i].name
		}
		for _, key := range slices.Sorted(maps.Keys(m)) {
			if !slices.Contains(names, key) {
				return problem("is unknown; the fields are %v", names).in(key)
			}
		}
	}
	return missing
}

func (f *field) read(v any, to reflect.Value, strict bool) *Error {
	if strict {
		if err := f.rules.check(v); err != nil {
			return err
		}
	}
	if f.quoted && v != nil {
		text, _ := v.(string)
		var err error
		if v, err = parseJSON([]byte(text)); err != nil {
			return problem("must be a string that holds a %s", pointee(f.shape.typ).Kind())
		}
	}
	return f.shape.read(v, to, strict)
}

// reach returns a nested field, making the embedded structs on the way.
func reach(v reflect.Value, index []int) reflect.Value {
	for _, i := range index {
		if v.Kind() == reflect.Pointer {
			if v.IsNil() {
				v.Set(reflect.New(v.Type().Elem()))
			}
			v = v.Elem()
		}
		v = v.Field(i)
	}
	return v
}
