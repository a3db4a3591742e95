package conf

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

// The YAML parser takes hundreds of bytes for each entry, and time that grows with the
// square of a mapping's keys and of the depth, so all three are bounded before it runs.
const (
	maxYAMLBytes   = 1 << 20
	maxYAMLEntries = 100_000
	maxYAMLKeys    = 5000
	// maxValues bounds a file after its aliases are expanded.
	maxValues = 500_000
)

func separators(text []byte) (n int) {
	for _, s := range []string{"\n", ",", "[", "{", "- ", "? "} {
		n += bytes.Count(text, []byte(s))
	}
	return n
}

func parseYAML(name string, text []byte, r *Report) (root *Node) {
	// The parser is not ours, and a file must never take the process down.
	defer func() {
		if p := recover(); p != nil {
			r.Fault(Pos{File: name}, "invalid YAML: %v", p)
			root = nil
		}
	}()
	if len(text) > maxYAMLBytes || separators(text) > maxYAMLEntries {
		r.Fault(Pos{File: name}, "a YAML file may have %d KiB and %d lines and entries; a stack this large can be JSON", maxYAMLBytes>>10, maxYAMLEntries)
		return nil
	}
	tokens := lexer.Tokenize(string(text))
	if line, why := tooCostly(tokens); line > 0 {
		r.Fault(Pos{name, line}, "%s", why)
		return nil
	}
	file, err := parser.Parse(tokens, 0)
	if err != nil {
		pos, cause := Pos{File: name}, err.Error()
		if e, ok := errors.AsType[yaml.Error](err); ok && e.GetToken() != nil {
			pos.Line, cause = e.GetToken().Position.Line, e.GetMessage()
		}
		if before, _, found := strings.Cut(string(text), "\u00a0"); found {
			cause += fmt.Sprintf("; line %d has a no-break space (U+00A0), which YAML does not read as a space", 1+strings.Count(before, "\n"))
		}
		r.Fault(pos, "invalid YAML: %s", cause)
		return nil
	}
	b := builder{file: name, anchors: map[string]anchor{}}
	root = &Node{pos: Pos{name, 1}}
	for _, doc := range file.Docs {
		if doc.Body == nil || doc.Body.Type() == ast.DirectiveType {
			continue
		}
		if !root.isNull() {
			b.fail(doc.Body, "a second YAML document starts here; keep one in each file")
		}
		root = b.node(doc.Body, 0)
	}
	if b.fault != nil {
		r.Fault(b.fault.Pos, "%s", b.fault.Message)
		return nil
	}
	return root
}

// tooCostly returns the line on which the tokens pass the limit on depth or on keys, or 0.
func tooCostly(tokens token.Tokens) (line int, why string) {
	brackets, dashes := 0, 0
	// keys counts, for each open block mapping, the keys that start in its column.
	var keys []struct{ column, count int }
	for _, t := range tokens {
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			brackets++
		case token.SequenceEndType, token.MappingEndType:
			brackets = max(0, brackets-1)
		}
		startsLine := t.Prev == nil || t.Prev.Position.Line != t.Position.Line
		if startsLine || t.Type != token.SequenceEntryType && t.Type != token.MappingKeyType {
			dashes = 0
		}
		if dashes++; brackets+dashes > maxDepth+1 {
			return t.Position.Line, fmt.Sprintf("nested deeper than %d levels", maxDepth)
		}
		if !startsLine || brackets > 0 || t.Type == token.CommentType {
			continue
		}
		for len(keys) > 0 && keys[len(keys)-1].column > t.Position.Column {
			keys = keys[:len(keys)-1]
		}
		if len(keys) == 0 || keys[len(keys)-1].column < t.Position.Column {
			keys = append(keys, struct{ column, count int }{column: t.Position.Column})
		}
		if open := &keys[len(keys)-1]; t.Type != token.SequenceEntryType {
			if open.count++; open.count > maxYAMLKeys {
				return t.Position.Line, fmt.Sprintf("a mapping has more than %d keys", maxYAMLKeys)
			}
		}
	}
	return 0, ""
}

type anchor struct {
	node   *Node
	values int
}

type builder struct {
	file    string
	anchors map[string]anchor
	values  int
	fault   *Fault
}

func (b *builder) pos(n ast.Node) Pos { return Pos{b.file, n.GetToken().Position.Line} }

func (b *builder) fail(n ast.Node, format string, args ...any) *Node {
	if b.fault == nil {
		b.fault = &Fault{b.pos(n), fmt.Sprintf(format, args...)}
	}
	return &Node{}
}

var jsonNumber = regexp.MustCompile(`^-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?$`)

func (b *builder) node(n ast.Node, depth int) *Node {
	if b.values++; b.values > maxValues {
		return b.fail(n, "more than %d values once aliases are expanded", maxValues)
	}
	if depth > maxDepth {
		return b.fail(n, "nested deeper than %d levels", maxDepth)
	}
	out := &Node{pos: b.pos(n)}
	switch n := n.(type) {
	case *ast.NullNode:
	case *ast.BoolNode:
		out.value, out.text = n.Value, n.Token.Value
	case *ast.LiteralNode:
		out.value = n.Value.Value
	case *ast.StringNode, *ast.IntegerNode, *ast.FloatNode, *ast.InfinityNode, *ast.NanNode:
		// Only JSON's spellings are numbers: 010 would otherwise be eight.
		t := n.GetToken()
		out.value = t.Value
		if t.Type != token.SingleQuoteType && t.Type != token.DoubleQuoteType && jsonNumber.MatchString(t.Value) {
			out.value, out.text = json.Number(t.Value), t.Value
		}
	case *ast.SequenceNode:
		out.kind = list
		for _, item := range n.Values {
			out.items = append(out.items, b.node(item, depth+1))
		}
	case *ast.MappingNode:
		b.members(out, n.Values, depth)
	case *ast.MappingValueNode:
		b.members(out, []*ast.MappingValueNode{n}, depth)
	case *ast.AnchorNode:
		before := b.values
		out = b.node(n.Value, depth)
		b.anchors[n.Name.GetToken().Value] = anchor{out, b.values - before}
	case *ast.AliasNode:
		name := n.Value.GetToken().Value
		a, ok := b.anchors[name]
		if !ok {
			return b.fail(n, "*%s names no anchor; quote a value that starts with *", name)
		}
		if b.values += a.values; b.values > maxValues {
			return b.fail(n, "more than %d values once aliases are expanded", maxValues)
		}
		out = a.node
	case *ast.TagNode:
		return b.fail(n, "YAML tags are not read; quote a value that starts with !")
	default:
		return b.fail(n, "unsupported YAML: %s", strings.ToLower(n.Type().String()))
	}
	return out
}

func (b *builder) members(out *Node, pairs []*ast.MappingValueNode, depth int) {
	out.kind = mapping
	seen := make(map[string]bool, len(pairs))
	add := func(key, value *Node) bool {
		name := key.value.(string)
		if seen[name] {
			return false
		}
		seen[name] = true
		out.keys, out.items = append(out.keys, key), append(out.items, value)
		return true
	}
	var merged []*Node
	for _, pair := range pairs {
		value := b.node(pair.Value, depth+1)
		if pair.Key.IsMergeKey() {
			from := []*Node{value}
			if value.kind == list {
				from = value.items
			}
			if slices.ContainsFunc(from, func(n *Node) bool { return n.kind != mapping }) {
				b.fail(pair.Key, "<< merges mappings only")
			}
			merged = append(merged, from...)
			continue
		}
		key := *b.node(pair.Key, depth+1)
		if key.text != "" {
			key.value = key.text
		}
		if _, ok := key.value.(string); !ok {
			b.fail(pair.Key, "a key must be text")
		} else if !add(&key, value) {
			b.fail(pair.Key, "key %q is given twice", key.value)
		}
	}
	for _, from := range merged {
		for i, key := range from.keys {
			add(key, from.items[i])
		}
	}
}
