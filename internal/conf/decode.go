package conf

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
)

// Decode fills the struct that out points to, by its fields' `conf:"key"` tags,
// and records every unknown key and wrong type. Fields that the file leaves
// out keep their values. A tag may add ",required", and for a number ",min=N"
// (default 0) and ",max=N". An embedded struct lends its keys; an embedded
// Place learns where the struct is; a *Node field takes any value undecoded.
// Pointers in slices and maps are never left nil.
func Decode(n *Node, out any, r *Report) {
	if n != nil {
		decoder{r}.value(n, n.pos, reflect.ValueOf(out).Elem(), field{key: "the file"})
	}
}

type decoder struct{ report *Report }

type field struct {
	key      string
	required bool
	min, max float64
	value    reflect.Value
}

// maxNumber keeps sums of amounts, and milliseconds as durations, far from overflow.
const maxNumber = 1e12

// Shorthand is a struct that may also be written as one string.
type Shorthand interface{ SetShorthand(string) }

func (d decoder) value(n *Node, pos Pos, out reflect.Value, f field) {
	mismatch := func(want string) {
		got := [...]string{list: "a list", mapping: "a mapping"}[n.kind]
		if n.kind == scalar {
			got = textfile.Clip(string(jsonv.Append(nil, n.value)), 40)
		}
		d.report.Fault(pos, "%s must be %s, not %s", f.key, want, got)
	}
	if out.Type() == reflect.TypeFor[*Node]() {
		if !n.isNull() {
			out.Set(reflect.ValueOf(n))
		}
		return
	}
	switch out.Kind() {
	case reflect.Pointer:
		out.Set(reflect.New(out.Type().Elem()))
		d.value(n, pos, out.Elem(), f)
	case reflect.Struct:
		fields := fieldsOf(out, Place{n, pos})
		text, isText := n.value.(string)
		if short, ok := out.Addr().Interface().(Shorthand); ok && isText {
			short.SetShorthand(text)
		} else if n.kind == mapping || n.isNull() {
			d.members(n, pos, fields)
		} else {
			mismatch("a mapping of keys to values")
		}
	case reflect.Map:
		if n.kind != mapping {
			mismatch("a mapping of names to values")
			return
		}
		out.Set(reflect.MakeMapWithSize(out.Type(), len(n.items)))
		for i, item := range n.items {
			entry := reflect.New(out.Type().Elem()).Elem()
			d.value(item, n.keys[i].pos, entry, field{key: strconv.Quote(n.key(i)), max: maxNumber})
			out.SetMapIndex(reflect.ValueOf(n.key(i)), entry)
		}
	case reflect.Slice:
		if n.kind != list {
			mismatch("a list, such as [a, b]")
			return
		}
		out.Set(reflect.MakeSlice(out.Type(), len(n.items), len(n.items)))
		f.key = "each entry of " + f.key
		for i, item := range n.items {
			d.value(item, item.pos, out.Index(i), f)
		}
	case reflect.String:
		if s, ok := n.value.(string); ok {
			out.SetString(s)
		} else if n.text != "" {
			out.SetString(n.text) // version: 0.10 means "0.10".
		} else {
			mismatch("text")
		}
	case reflect.Bool:
		if b, ok := n.value.(bool); ok {
			out.SetBool(b)
		} else {
			mismatch("true or false")
		}
	case reflect.Int, reflect.Int64:
		if i, ok := jsonv.AsInt(n.value); ok && float64(i) >= f.min && float64(i) <= f.max {
			out.SetInt(i)
		} else {
			mismatch(fmt.Sprintf("a whole number from %.0f to %.0f", f.min, f.max))
		}
	case reflect.Float64:
		if x, ok := jsonv.AsFloat(n.value); ok && x >= f.min && x <= f.max {
			out.SetFloat(x)
		} else {
			mismatch(fmt.Sprintf("a number from %g to %g", f.min, f.max))
		}
	default:
		panic("conf: cannot decode into " + out.Type().String())
	}
}

func (d decoder) members(n *Node, pos Pos, fields []field) {
	given := make([]bool, len(fields))
next:
	for i, item := range n.items {
		for j, f := range fields {
			if f.key == n.key(i) {
				if given[j] = !item.isNull() && (item.value != "" || !f.required); given[j] {
					d.value(item, n.keys[i].pos, f.value, f)
				}
				continue next
			}
		}
		// Editors read $schema, and x- keys hold YAML anchors and notes.
		if key := n.key(i); key != "$schema" && !strings.HasPrefix(key, "x-") {
			known := make([]string, len(fields))
			for j, f := range fields {
				known[j] = f.key
			}
			d.report.Unknown(n.keys[i].pos, "unknown key", key, known)
		}
	}
	for j, f := range fields {
		if f.required && !given[j] {
			d.report.Fault(pos, "%s is required", f.key)
		}
	}
}

func fieldsOf(out reflect.Value, place Place) []field {
	var fields []field
	for sf, value := range out.Fields() {
		tag := sf.Tag.Get("conf")
		switch {
		case sf.Type == reflect.TypeFor[Place]():
			value.Set(reflect.ValueOf(place))
		case sf.Anonymous:
			fields = append(fields, fieldsOf(value, place)...)
		case tag != "":
			key, options, _ := strings.Cut(tag, ",")
			f := field{key: key, max: maxNumber, value: value}
			for option := range strings.SplitSeq(options, ",") {
				name, arg, _ := strings.Cut(option, "=")
				switch name {
				case "required":
					f.required = true
				case "min":
					f.min, _ = json.Number(arg).Float64()
				case "max":
					f.max, _ = json.Number(arg).Float64()
				}
			}
			fields = append(fields, f)
		}
	}
	return fields
}
