// Package schema checks users' JSON against JSON Schemas that come from
// lamina.yaml or from plugins.
package schema

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"
	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
)

// Schema is a compiled schema. A nil *Schema accepts anything.
type Schema struct {
	// Source is the schema as it was given.
	Source   any
	compiled *jsonschema.Schema
}

// maxBytes bounds a schema, which a plugin may have supplied.
const maxBytes = 256 << 10

// noLoader stops a schema's $ref from reading the host's files or network.
type noLoader struct{}

func (noLoader) Load(string) (any, error) {
	return nil, errors.New("a schema may refer only to its own parts")
}

// Compile prepares source, in draft 2020-12 unless it names another.
func Compile(source any) (*Schema, error) {
	if len(jsonv.Append(nil, source)) > maxBytes {
		return nil, fmt.Errorf("the schema is larger than %d KiB", maxBytes>>10)
	}
	if err := checkNumbers(source); err != nil {
		return nil, err
	}
	const url = "lamina:///schema"
	c := jsonschema.NewCompiler()
	c.UseLoader(noLoader{})
	if err := c.AddResource(url, source); err != nil {
		return nil, err
	}
	compiled, err := c.Compile(url)
	if invalid, ok := errors.AsType[*jsonschema.SchemaValidationError](err); ok {
		return nil, errors.New(strings.Join(causes(invalid.Err), "; "))
	} else if err != nil {
		return nil, err
	}
	if !affordable(compiled, nil) {
		return nil, errors.New(tooCostly)
	}
	return &Schema{Source: source, compiled: compiled}, nil
}

const tooCostly = "checking it would take more than 2,000,000 steps, or follow a dynamic or endless $ref"

// Check returns what is wrong with v, each with its place, or nothing.
func (s *Schema) Check(v any) []string {
	if s == nil {
		return nil
	}
	if err := checkNumbers(v); err != nil {
		return []string{err.Error()}
	}
	if !affordable(s.compiled, v) {
		return []string{tooCostly}
	}
	if err := s.compiled.Validate(v); err != nil {
		return causes(err)
	}
	return nil
}

// checkNumbers refuses what the validator would expand to an enormous exact fraction.
func checkNumbers(v any) error {
	switch v := v.(type) {
	case json.Number:
		exponent := 0
		if i := strings.IndexAny(string(v), "eE"); i >= 0 {
			exponent, _ = strconv.Atoi(string(v[i+1:])) // Out of range gives the nearest int.
		}
		if len(v) > 1000 || exponent > 1000 || exponent < -1000 {
			return fmt.Errorf("the number %s has more than 1,000 digits", textfile.Clip(string(v), 20))
		}
	case []any:
		for _, e := range v {
			if err := checkNumbers(e); err != nil {
				return err
			}
		}
	case map[string]any:
		for _, e := range v {
			if err := checkNumbers(e); err != nil {
				return err
			}
		}
	}
	return nil
}

const maxCauses = 5

func causes(err error) []string {
	top, ok := errors.AsType[*jsonschema.ValidationError](err)
	if !ok {
		return []string{err.Error()}
	}
	printer := message.NewPrinter(language.English)
	var found []string
	var walk func(*jsonschema.ValidationError)
	walk = func(e *jsonschema.ValidationError) {
		if len(found) > 20*maxCauses {
			return
		}
		if len(e.Causes) == 0 {
			cause := describe(e.ErrorKind, printer)
			if len(e.InstanceLocation) > 0 {
				cause = "at /" + strings.Join(e.InstanceLocation, "/") + ": " + cause
			}
			found = append(found, cause)
		}
		for _, cause := range e.Causes {
			walk(cause)
		}
	}
	walk(top)
	slices.Sort(found)
	if found = slices.Compact(found); len(found) > maxCauses {
		found = append(found[:maxCauses], "and more")
	}
	return found
}

// describe leaves out the value that was found. It may be one that is redacted
// only by its key, which a message would part it from.
func describe(fault jsonschema.ErrorKind, printer *message.Printer) string {
	bound := func(relation string, want *big.Rat) string {
		f, _ := want.Float64()
		return "must be " + relation + " " + strconv.FormatFloat(f, 'f', -1, 64)
	}
	switch k := fault.(type) {
	case *kind.Pattern:
		return fmt.Sprintf("does not match the pattern %q", k.Want)
	case *kind.Format:
		return "is not a valid " + k.Want
	case *kind.Minimum:
		return bound("at least", k.Want)
	case *kind.Maximum:
		return bound("at most", k.Want)
	case *kind.ExclusiveMinimum:
		return bound("more than", k.Want)
	case *kind.ExclusiveMaximum:
		return bound("less than", k.Want)
	case *kind.MultipleOf:
		return bound("a multiple of", k.Want)
	}
	return fault.LocalizedString(printer)
}

// Shape fills in the defaults of the schema's top-level properties, and turns a
// string into the number or boolean that its property asks for. It returns the
// names of the arguments that it changed.
func (s *Schema) Shape(args map[string]any) (map[string]any, []string) {
	if s == nil {
		return args, nil
	}
	declared, _ := jsonv.Get(s.Source, "properties")
	properties, _ := declared.(map[string]any)
	shaped, changed := args, []string(nil)
	for name, property := range properties {
		given, present := args[name]
		value, change := jsonv.Get(property, "default")
		if present {
			value, change = coerce(given, property)
		}
		if change {
			if changed == nil {
				shaped = make(map[string]any, len(args)+1)
				maps.Copy(shaped, args)
			}
			shaped[name], changed = value, append(changed, name)
		}
	}
	slices.Sort(changed)
	return shaped, changed
}

func coerce(given, property any) (any, bool) {
	text, isText := given.(string)
	want, _ := jsonv.Get(property, "type")
	if !isText || len(text) > 40 || want != "integer" && want != "number" && want != "boolean" {
		return nil, false
	}
	v, _ := jsonv.Parse([]byte(text), 0)
	switch v.(type) {
	case json.Number:
		return v, want != "boolean"
	case bool:
		return v, want == "boolean"
	}
	return nil, false
}
