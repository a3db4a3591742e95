package conf

import (
	"bytes"
	"encoding/json"
	"errors"
	"path"
	"strings"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
)

const (
	// MaxFileBytes bounds a configuration or stack file.
	MaxFileBytes = 4 << 20
	maxDepth     = 64
)

type kind int

const (
	scalar kind = iota
	list
	mapping
)

// Node is a value in a file, with its place.
type Node struct {
	pos  Pos
	kind kind
	// value is nil, bool, string or json.Number, for a scalar.
	value any
	// text is a number or a boolean as it was written.
	text string
	// items holds a list's elements or a mapping's values.
	items []*Node
	// keys holds a mapping's keys, each a string scalar.
	keys []*Node
}

// Read parses the file at osPath, which messages call name. It returns the
// decoded text too, and a nil Node after recording why.
func Read(osPath, name string, r *Report) (*Node, []byte) {
	data, err := textfile.ReadBytes(osPath, MaxFileBytes)
	if err != nil {
		r.Fault(Pos{File: name}, "cannot be read: %v", err)
		return nil, nil
	}
	return Parse(name, data, r)
}

// Parse reads data as JSON if name ends in .json, and as YAML otherwise.
func Parse(name string, data []byte, r *Report) (*Node, []byte) {
	text, err := textfile.Decode(data)
	if err != nil {
		pos := Pos{File: name}
		if e, ok := errors.AsType[*textfile.EncodingError](err); ok {
			pos.Line = e.Line
		}
		r.Fault(pos, "%v", err)
		return nil, nil
	}
	if strings.EqualFold(path.Ext(name), ".json") {
		return parseJSON(name, text, r), text
	}
	return parseYAML(name, text, r), text
}

func parseJSON(name string, text []byte, r *Report) *Node {
	if _, err := jsonv.Parse(text, maxDepth); err != nil {
		if e, ok := errors.AsType[*jsonv.SyntaxError](err); ok {
			r.Fault(Pos{name, e.Line}, "invalid JSON at column %d: %s", e.Column, e.Cause)
		} else {
			r.Fault(Pos{File: name}, "invalid JSON: %v", err)
		}
		return nil
	}
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	line, counted := 1, int64(0)
	var next func() *Node
	next = func() *Node {
		token, _ := dec.Token() // The text was just found valid.
		line += bytes.Count(text[counted:dec.InputOffset()], []byte("\n"))
		counted = dec.InputOffset()
		n := &Node{pos: Pos{name, line}}
		switch token {
		case json.Delim('{'):
			n.kind = mapping
		case json.Delim('['):
			n.kind = list
		default:
			n.value = token
			if number, ok := token.(json.Number); ok {
				n.text = number.String()
			}
			return n
		}
		for dec.More() {
			if n.kind == mapping {
				n.keys = append(n.keys, next())
			}
			n.items = append(n.items, next())
		}
		_, _ = dec.Token()
		return n
	}
	return next()
}

// Pos is where the value starts.
func (n *Node) Pos() Pos { return n.pos }

func (n *Node) isNull() bool { return n == nil || n.kind == scalar && n.value == nil }

func (n *Node) key(i int) string { return n.keys[i].value.(string) }

// Value returns the node as users' JSON. A nil Node is null.
func (n *Node) Value() any {
	switch {
	case n == nil:
		return nil
	case n.kind == list:
		items := make([]any, len(n.items))
		for i, item := range n.items {
			items[i] = item.Value()
		}
		return items
	case n.kind == mapping:
		object := make(map[string]any, len(n.items))
		for i, item := range n.items {
			object[n.key(i)] = item.Value()
		}
		return object
	}
	return n.value
}

// Place is embedded in a decoded struct, and finds its keys in the file.
type Place struct {
	node *Node
	pos  Pos
}

// Pos is where the struct starts: for a map's entry, its key.
func (p Place) Pos() Pos { return p.pos }

// At returns the place of the value reached by keys (strings) and indexes
// (ints), or of the last part of the way that exists.
func (p Place) At(steps ...any) Pos {
	pos, _ := p.find(steps)
	return pos
}

// Has reports whether the file gives key a value.
func (p Place) Has(key string) bool {
	_, n := p.find([]any{key})
	return !n.isNull()
}

func (p Place) find(steps []any) (Pos, *Node) {
	pos, n := p.pos, p.node
	for _, step := range steps {
		if n == nil {
			break
		}
		parent := n
		n = nil
		if i, ok := step.(int); ok && i < len(parent.items) {
			n, pos = parent.items[i], parent.items[i].pos
		}
		for i, key := range parent.keys {
			if key.value == step {
				n, pos = parent.items[i], key.pos
			}
		}
	}
	return pos, n
}
