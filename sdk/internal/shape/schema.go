package shape

import (
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strconv"
)

// InputSchema returns the JSON Schema (2020-12) of what a strict [Read] accepts.
func (s *Shape) InputSchema() map[string]any { return s.document(true) }

// OutputSchema returns the JSON Schema of what [Value] gives.
func (s *Shape) OutputSchema() map[string]any { return s.document(false) }

func (s *Shape) document(input bool) map[string]any {
	w := &schemaWriter{input: input, root: s, refs: map[*Shape]string{s: "#"}, defs: map[string]any{}}
	schema := w.write(s)
	if len(w.defs) > 0 {
		schema["$defs"] = w.defs
	}
	return schema
}

// schemaWriter writes types in place, except those that contain themselves, which go under $defs.
type schemaWriter struct {
	input bool
	root  *Shape
	open  []*Shape
	refs  map[*Shape]string
	defs  map[string]any
}

const defsPrefix = "#/$defs/"

func (w *schemaWriter) write(s *Shape) map[string]any {
	// A cycle always passes through a named type, so only those need a definition.
	if s.typ.Name() != "" && w.refs[s] == "" && slices.Contains(w.open, s) {
		w.refs[s] = defsPrefix + "type" + strconv.Itoa(len(w.refs))
	}
	if ref := w.refs[s]; ref != "" && len(w.open) > 0 {
		return map[string]any{"$ref": ref}
	}
	w.open = append(w.open, s)
	schema := w.body(s)
	w.open = w.open[:len(w.open)-1]
	if ref := w.refs[s]; ref != "" && s != w.root {
		w.defs[ref[len(defsPrefix):]] = schema
		return map[string]any{"$ref": ref}
	}
	return schema
}

func (w *schemaWriter) body(s *Shape) map[string]any {
	switch s.kind {
	case kindBool:
		return map[string]any{"type": "boolean"}
	case kindInt:
		return map[string]any{"type": "integer"}
	case kindUint:
		return map[string]any{"type": "integer", "minimum": json.Number("0")}
	case kindFloat, kindNumber:
		return map[string]any{"type": "number"}
	case kindString, kindText:
		return map[string]any{"type": "string"}
	case kindTime:
		return map[string]any{"type": "string", "format": "date-time"}
	case kindBytes:
		return map[string]any{"type": "string", "contentEncoding": "base64"}
	case kindPointer:
		return nullable(w.write(s.elem))
	case kindMap:
		return map[string]any{"type": "object", "additionalProperties": w.write(s.elem)}
	case kindList:
		schema := map[string]any{"type": "array", "items": w.write(s.elem)}
		if s.typ.Kind() == reflect.Array {
			n := json.Number(strconv.Itoa(s.typ.Len()))
			schema["minItems"], schema["maxItems"] = n, n
		}
		return schema
	case kindStruct:
		return w.object(s)
	}
	return map[string]any{}
}

func nullable(schema map[string]any) map[string]any {
	if name, ok := schema["type"].(string); ok {
		schema["type"] = []any{name, "null"}
	} else if schema["$ref"] != nil {
		return map[string]any{"anyOf": []any{schema, map[string]any{"type": "null"}}}
	}
	return schema
}

func (w *schemaWriter) object(s *Shape) map[string]any {
	properties := map[string]any{}
	var required []any
	for i := range s.fields {
		f := &s.fields[i]
		properties[f.name] = w.property(f)
		if f.required() {
			required = append(required, f.name)
		}
	}
	schema := map[string]any{"type": "object", "properties": properties}
	if required != nil {
		schema["required"] = required
	}
	if w.input {
		schema["additionalProperties"] = false
	}
	return schema
}

func (w *schemaWriter) property(f *field) map[string]any {
	schema := w.write(f.shape)
	if f.quoted {
		if schema = (map[string]any{"type": "string"}); f.shape.kind == kindPointer {
			schema = nullable(schema)
		}
	}
	if f.rules.description != "" {
		schema["description"] = f.rules.description
	}
	if f.rules.fallback != nil {
		schema["default"] = f.rules.fallback
	}
	maps.Copy(schema, f.rules.list)
	scalar := schema
	if items, ok := schema["items"].(map[string]any); ok {
		scalar = items
	}
	maps.Copy(scalar, f.rules.scalar)
	if _, orNull := scalar["type"].([]any); orNull && scalar["enum"] != nil {
		scalar["enum"] = append(slices.Clone(scalar["enum"].([]any)), nil)
	}
	return schema
}
