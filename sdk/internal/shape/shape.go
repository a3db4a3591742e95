// Package shape converts between Go types and a frame's values, and derives
// JSON Schemas. One analysis of a type serves all three, so they cannot disagree.
//
// It follows encoding/json's rules for names, tags and embedding, except that
// a nil slice or map is empty rather than null and names match by exact case.
// Converting directly spares a guest two passes through JSON text each way.
package shape

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"sync"
	"time"
)

type kind uint8

const (
	kindAny kind = iota
	kindBool
	kindInt
	kindUint
	kindFloat
	kindNumber
	kindString
	kindBytes
	kindList
	kindMap
	kindStruct
	kindPointer
	// The rest have a form of their own, and go through encoding/json.
	kindTime
	kindText
	kindCustom
)

// Shape is what a Go type looks like as JSON.
type Shape struct {
	typ    reflect.Type
	kind   kind
	elem   *Shape
	fields []field
}

// cache is filled when a plugin registers, which is before the host's snapshot.
var cache = struct {
	sync.Mutex
	shapes map[reflect.Type]*Shape
}{shapes: map[reflect.Type]*Shape{}}

// Of analyses t, once.
func Of(t reflect.Type) (*Shape, error) {
	cache.Lock()
	s := cache.shapes[t]
	cache.Unlock()
	if s != nil {
		return s, nil
	}
	found := analysis{}
	s, err := found.of(t)
	if err != nil {
		return nil, err
	}
	for _, s := range found {
		if err := s.checkDefaults(); err != nil {
			return nil, err
		}
	}
	cache.Lock()
	defer cache.Unlock()
	for t, s := range found {
		cache.shapes[t] = s
	}
	return s, nil
}

// analysis holds the shapes begun so far, which is how a recursive type finds itself.
type analysis map[reflect.Type]*Shape

func has[I any](t reflect.Type) bool { return reflect.PointerTo(t).Implements(reflect.TypeFor[I]()) }

func (a analysis) of(t reflect.Type) (s *Shape, err error) {
	if s = a[t]; s != nil {
		return s, nil
	}
	s = &Shape{typ: t}
	a[t] = s
	var ok bool
	if s.kind, ok = kindOf(t); !ok {
		return nil, fmt.Errorf("a %s has no JSON form", t)
	}
	switch s.kind {
	case kindList, kindMap, kindPointer:
		s.elem, err = a.of(t.Elem())
	case kindStruct:
		s.fields, err = a.fields(t)
	case kindTime, kindText, kindCustom:
		warm(t)
	}
	return s, err
}

// warm fills encoding/json's cache for t without calling t's methods on a zero value.
func warm(t reflect.Type) { _, _ = json.Marshal(reflect.Zero(reflect.PointerTo(t)).Interface()) }

func kindOf(t reflect.Type) (kind, bool) {
	switch {
	case t == reflect.TypeFor[time.Time]():
		return kindTime, true
	case t == reflect.TypeFor[json.Number]():
		return kindNumber, true
	case has[json.Marshaler](t) || has[json.Unmarshaler](t):
		return kindCustom, true
	case has[encoding.TextMarshaler](t) && has[encoding.TextUnmarshaler](t):
		return kindText, true
	case has[encoding.TextMarshaler](t) || has[encoding.TextUnmarshaler](t):
		return kindCustom, true
	}
	switch t.Kind() {
	case reflect.Interface:
		return kindAny, true
	case reflect.Bool:
		return kindBool, true
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		return kindInt, true
	case reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		return kindUint, true
	case reflect.Float32, reflect.Float64:
		return kindFloat, true
	case reflect.String:
		return kindString, true
	case reflect.Slice:
		if t.Elem().Kind() == reflect.Uint8 && t.Elem().PkgPath() == "" {
			return kindBytes, true
		}
		return kindList, true
	case reflect.Array:
		return kindList, true
	case reflect.Map:
		key, _ := kindOf(t.Key())
		if key == kindString {
			return kindMap, true
		}
		return kindCustom, key == kindInt || key == kindUint || has[encoding.TextMarshaler](t.Key())
	case reflect.Struct:
		return kindStruct, true
	case reflect.Pointer:
		return kindPointer, true
	}
	return 0, false
}

// Object reports whether the shape can be read from a JSON object, as a tool's arguments must be.
func (s *Shape) Object() bool {
	return s.kind == kindStruct || s.kind == kindMap || s.kind == kindAny || s.kind == kindCustom
}
