// Package jsonv handles users' JSON: values made of nil, bool, string,
// json.Number, []any and map[string]any. Values are shared between goroutines
// and never changed in place.
package jsonv

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"
)

// SyntaxError places a fault in JSON text.
type SyntaxError struct {
	Line, Column int
	Cause        string
}

func (e *SyntaxError) Error() string {
	return fmt.Sprintf("line %d, column %d: %s", e.Line, e.Column, e.Cause)
}

func syntaxError(data []byte, offset int, format string, args ...any) *SyntaxError {
	before := data[:max(0, min(offset, len(data)))]
	return &SyntaxError{
		Line:   1 + bytes.Count(before, []byte("\n")),
		Column: 1 + utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]),
		Cause:  fmt.Sprintf(format, args...),
	}
}

// Parse reads exactly one value. Numbers keep every digit. A repeated key is
// an error, since two readers of one document could each believe another value.
func Parse(data []byte, maxDepth int) (any, error) {
	members, tooDeep := survey(data, maxDepth)
	if tooDeep >= 0 {
		return nil, syntaxError(data, tooDeep, "nested deeper than %d levels (limits.nesting)", maxDepth)
	}
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.UseNumber()
	var v any
	if err := dec.Decode(&v); err != nil {
		if se, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, syntaxError(data, int(se.Offset)-1, "%v", se)
		}
		if errors.Is(err, io.EOF) {
			return nil, syntaxError(data, 0, "there is no JSON value")
		}
		return nil, syntaxError(data, len(bytes.TrimSpace(data)), "the JSON ends before its last value is closed")
	}
	if rest := bytes.TrimLeft(data[dec.InputOffset():], " \t\r\n"); len(rest) > 0 {
		return nil, syntaxError(data, len(data)-len(rest), "unexpected text after the JSON value")
	}
	if countMembers(v) != members {
		return nil, repeatedKey(data)
	}
	return v, nil
}

// survey counts object members and finds the offset at which nesting passes
// maxDepth, or -1, without building anything.
func survey(data []byte, maxDepth int) (members, tooDeep int) {
	depth := 0
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			i = endOfString(data, i)
		case ':':
			members++
		case '{', '[':
			if depth++; depth > maxDepth {
				return members, i
			}
		case '}', ']':
			depth--
		}
	}
	return members, -1
}

// endOfString returns the offset of the quote that closes the one at start.
func endOfString(data []byte, start int) int {
	i := start + 1
	for ; i < len(data) && data[i] != '"'; i++ {
		if data[i] == '\\' {
			i++
		}
	}
	return i
}

// Balance returns how many more brackets text opens than it closes.
func Balance(text []byte) int {
	depth := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '"':
			i = endOfString(text, i)
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
	}
	return depth
}

func countMembers(v any) int {
	n := 0
	switch v := v.(type) {
	case map[string]any:
		n = len(v)
		for _, e := range v {
			n += countMembers(e)
		}
	case []any:
		for _, e := range v {
			n += countMembers(e)
		}
	}
	return n
}

// repeatedKey finds the first repeated key in otherwise valid JSON.
func repeatedKey(data []byte) error {
	var open []map[string]bool
	start, end := 0, 0
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			start, i = i, endOfString(data, i)
			end = i + 1
		case '{':
			open = append(open, map[string]bool{})
		case '}':
			open = open[:len(open)-1]
		case ':':
			var key string
			if err := json.Unmarshal(data[start:end], &key); err != nil {
				return err
			}
			if open[len(open)-1][key] {
				return syntaxError(data, start, "key %q is given twice", key)
			}
			open[len(open)-1][key] = true
		}
	}
	return errors.New("a key is given twice")
}

// From converts any Go value that encoding/json can marshal.
func From(v any, maxDepth int) (any, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return Parse(data, maxDepth)
}

// Into fills the Go value that out points to from v, refusing unknown fields.
func Into(v, out any) error {
	dec := json.NewDecoder(bytes.NewReader(Append(nil, v)))
	dec.UseNumber()
	dec.DisallowUnknownFields()
	return dec.Decode(out)
}
