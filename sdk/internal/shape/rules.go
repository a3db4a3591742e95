package shape

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// rules are the JSON Schema keywords in a field's tags.
type rules struct {
	description string
	fallback    any
	// scalar holds the keywords for the value, or for each item if the field is a list.
	scalar map[string]any
	list   map[string]any
}

func parseRules(tag reflect.StructTag, t reflect.Type, quoted bool) (r rules, err error) {
	r.description = tag.Get("description")
	outer := pointee(t)
	item := outer
	isList := mustKind(outer) == kindList
	if isList {
		item = pointee(outer.Elem())
	}
	k := mustKind(item)
	textual := quoted || k == kindString || k == kindText || k == kindTime || k == kindBytes
	numeric := !quoted && k >= kindInt && k <= kindNumber

	if text, ok := tag.Lookup("default"); ok {
		if r.fallback, err = literal(text, textual && !isList); err != nil {
			return r, fmt.Errorf("tag default: %w", err)
		}
	}
	for _, keyword := range []string{"enum", "minimum", "maximum", "minLength", "maxLength", "pattern", "format", "minItems", "maxItems"} {
		text, ok := tag.Lookup(keyword)
		if !ok {
			continue
		}
		var value any = text
		applies, into := textual, &r.scalar
		switch keyword {
		case "enum":
			applies = textual || numeric
			value, err = enum(text, textual)
		case "minimum", "maximum":
			applies = numeric
			value, err = numberLiteral(text)
		case "minItems", "maxItems":
			applies, into = isList, &r.list
			fallthrough
		case "minLength", "maxLength":
			var n uint64
			n, err = strconv.ParseUint(text, 10, 31)
			value = json.Number(strconv.FormatUint(n, 10))
		}
		if !applies {
			return r, fmt.Errorf("tag %s does not apply to a %s", keyword, t)
		}
		if err != nil {
			return r, fmt.Errorf("tag %s: %w", keyword, err)
		}
		if *into == nil {
			*into = map[string]any{}
		}
		(*into)[keyword] = value
	}
	return r, nil
}

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

func mustKind(t reflect.Type) kind {
	k, _ := kindOf(t) // The analysis has already refused a type without one.
	return k
}

func literal(text string, textual bool) (any, error) {
	if textual {
		return text, nil
	}
	return parseJSON([]byte(text))
}

func numberLiteral(text string) (any, error) {
	v, _ := parseJSON([]byte(text))
	if _, ok := v.(json.Number); !ok {
		return nil, fmt.Errorf("%q is not a number", text)
	}
	return v, nil
}

func enum(text string, textual bool) (values []any, err error) {
	for item := range strings.SplitSeq(text, ",") {
		var v any = strings.TrimSpace(item)
		if !textual {
			if v, err = numberLiteral(item); err != nil {
				return nil, err
			}
		}
		values = append(values, v)
	}
	return values, nil
}

// check holds v to the rules. It leaves pattern and format to the host, which
// keeps a regular expression engine out of every plugin.
func (r *rules) check(v any) *Error {
	items, isList := v.([]any)
	switch {
	case r.scalar == nil && r.list == nil:
		return nil
	case !isList:
		return r.checkScalar(v)
	}
	if err := between(r.list, "minItems", "maxItems", json.Number(strconv.Itoa(len(items))), "must have", " items"); err != nil {
		return err
	}
	for i, item := range items {
		if err := r.checkScalar(item); err != nil {
			return err.at(i)
		}
	}
	return nil
}

func (r *rules) checkScalar(v any) *Error {
	if allowed, ok := r.scalar["enum"].([]any); ok && v != nil && !slices.ContainsFunc(allowed, func(a any) bool { return equal(a, v) }) {
		return problem("must be one of %v", allowed)
	}
	switch v := v.(type) {
	case json.Number:
		return between(r.scalar, "minimum", "maximum", v, "must be", "")
	case string:
		return between(r.scalar, "minLength", "maxLength", json.Number(strconv.Itoa(utf8.RuneCountInString(v))), "must have", " characters")
	}
	return nil
}

func between(keywords map[string]any, low, high string, n json.Number, verb, unit string) *Error {
	if bound, ok := keywords[low].(json.Number); ok && less(n, bound) {
		return problem("%s at least %s%s", verb, bound, unit)
	}
	if bound, ok := keywords[high].(json.Number); ok && less(bound, n) {
		return problem("%s at most %s%s", verb, bound, unit)
	}
	return nil
}

func less(a, b json.Number) bool {
	i, errA := a.Int64()
	j, errB := b.Int64()
	if errA == nil && errB == nil {
		return i < j
	}
	x, _ := a.Float64() // Out of range is an infinity, which compares as it should.
	y, _ := b.Float64()
	return x < y
}

func equal(literal, v any) bool {
	a, isNumber := literal.(json.Number)
	if b, ok := v.(json.Number); ok && isNumber {
		return !less(a, b) && !less(b, a)
	}
	return literal == v
}
