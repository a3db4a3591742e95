package shape

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// field is one member of a struct's JSON object.
type field struct {
	name  string
	index []int
	shape *Shape
	rules rules

	tagged, omitEmpty, omitZero bool
	// quoted is the ",string" option: the JSON text of the value, as a string.
	quoted bool
	// borrowed fields come through an embedded pointer, which may be nil.
	borrowed bool
}

func (f *field) alwaysWritten() bool { return !f.omitEmpty && !f.omitZero && !f.borrowed }

func (f *field) required() bool {
	return f.alwaysWritten() && f.shape.kind != kindPointer && f.rules.fallback == nil
}

// fields lists t's members. Of several with one name the shallowest wins, then
// the tagged one; a tie hides them all.
func (a analysis) fields(t reflect.Type) ([]field, error) {
	all, err := a.members(t, nil, false, []reflect.Type{t})
	if err != nil {
		return nil, err
	}
	var out []field
	for i, f := range all {
		beaten := false
		for j, rival := range all {
			if i != j && rival.name == f.name {
				level := len(rival.index) - len(f.index)
				beaten = beaten || level < 0 || level == 0 && (rival.tagged || !f.tagged)
			}
		}
		if !beaten {
			out = append(out, f)
		}
	}
	return out, nil
}

func (a analysis) members(t reflect.Type, index []int, borrowed bool, open []reflect.Type) ([]field, error) {
	var out []field
	for i := range t.NumField() {
		sf := t.Field(i)
		tag := sf.Tag.Get("json")
		name, rest, _ := strings.Cut(tag, ",")
		base, pointer := sf.Type, sf.Type.Kind() == reflect.Pointer
		if pointer {
			base = base.Elem()
		}
		embedded := sf.Anonymous && base.Kind() == reflect.Struct
		at := append(slices.Clone(index), i)
		switch {
		case tag == "-" || !sf.IsExported() && !embedded:
			continue
		case !sf.IsExported() && (pointer || name != ""):
			return nil, fmt.Errorf("field %s of %s: an unexported struct can only be embedded by value and untagged", sf.Name, t)
		case embedded && name == "":
			if slices.Contains(open, base) {
				continue
			}
			inner, err := a.members(base, at, borrowed || pointer, append(slices.Clone(open), base))
			if err != nil {
				return nil, err
			}
			out = append(out, inner...)
			continue
		}
		options := strings.Split(rest, ",")
		f := field{
			name: cmp.Or(name, sf.Name), index: at, tagged: name != "", borrowed: borrowed,
			omitEmpty: slices.Contains(options, "omitempty"), omitZero: slices.Contains(options, "omitzero"),
		}
		k, _ := kindOf(base)
		f.quoted = slices.Contains(options, "string") && k >= kindBool && k <= kindString
		var err error
		if f.shape, err = a.of(sf.Type); err == nil {
			f.rules, err = parseRules(sf.Tag, sf.Type, f.quoted)
		}
		if err != nil {
			return nil, fmt.Errorf("field %s of %s: %w", sf.Name, t, err)
		}
		out = append(out, f)
	}
	return out, nil
}

// checkDefaults reads each default as if it had been sent, so that a bad one shows at registration.
func (s *Shape) checkDefaults() error {
	for i := range s.fields {
		f := &s.fields[i]
		if f.rules.fallback == nil {
			continue
		}
		if err := f.read(f.rules.fallback, reflect.New(f.shape.typ).Elem(), true); err != nil {
			return fmt.Errorf("field %s of %s: its default %w", f.name, s.typ, err)
		}
	}
	return nil
}
