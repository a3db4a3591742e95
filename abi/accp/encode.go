package accp

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"
)

// scratch lets Encode allocate its result once, at its final size.
var scratch = sync.Pool{New: func() any { return new([]byte) }}

// Encode writes f. Besides the types that Decode returns, a value may be a Go
// integer or float, []string or map[string]string. Errors are of type *[Error].
func (c Codec) Encode(f Frame) ([]byte, error) {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	out, err := c.Append((*buf)[:0], f)
	if err != nil {
		return nil, err
	}
	if cap(out) > 1<<20 {
		return out, nil // Too large to keep in the pool.
	}
	*buf = out
	return bytes.Clone(out), nil
}

// Append is Encode into the end of dst. On an error it returns dst at its old length.
func (c Codec) Append(dst []byte, f Frame) ([]byte, error) {
	e := c.encoder(dst)
	e.frame(&f)
	return e.finish(dst)
}

// AppendValue writes one value as it would stand in a frame.
func (c Codec) AppendValue(dst []byte, v any) ([]byte, error) {
	e := c.encoder(dst)
	e.value(v, 0)
	return e.finish(dst)
}

// encoder keeps its first error and writes no further value after it.
type encoder struct {
	buf                       []byte
	start, maxBytes, maxDepth int
	err                       *Error
}

func (c Codec) encoder(dst []byte) encoder {
	e := encoder{buf: dst, start: len(dst)}
	e.maxBytes, e.maxDepth = c.limits()
	return e
}

func (e *encoder) finish(dst []byte) ([]byte, error) {
	if !e.fits(0) {
		return dst, e.err
	}
	return e.buf, nil
}

func (e *encoder) fail(code Code, message string) {
	if e.err == nil {
		e.err = fault(code, message)
	}
}

// fits reports whether n more bytes may be written.
func (e *encoder) fits(n int) bool {
	if len(e.buf)-e.start+n > e.maxBytes {
		e.fail(ParseError, tooLarge(e.maxBytes))
	}
	return e.err == nil
}

func (e *encoder) put(s string) { e.buf = append(e.buf, s...) }
func (e *encoder) mark(c byte)  { e.buf = append(e.buf, c) }
func (e *encoder) int(n int64)  { e.buf = strconv.AppendInt(e.buf, n, 10) }

func (e *encoder) frame(f *Frame) {
	switch {
	case !all(f.Agent, agentChar):
		e.fail(ParseError, "agent id "+excerpt(f.Agent)+" must be letters, digits, - and _")
	case !f.Intent.Core():
		e.fail(InvalidIntent, "unknown intent "+excerpt(string(f.Intent)))
	case !all(f.Operation, keyChar):
		e.fail(ParseError, "operation "+excerpt(f.Operation)+" must be letters, digits and _")
	}
	e.mark('@')
	e.put(f.Agent)
	e.mark('>')
	e.put(string(f.Intent))
	e.mark(':')
	e.put(f.Operation)
	e.mark('{')
	e.params(f.Params, '|')
	e.mark('}')
	e.meta(&f.Meta)
}

func (e *encoder) params(ps Params, separator byte) {
	if i := ps.repeated(); i >= 0 {
		e.fail(ParseError, "duplicate key "+excerpt(ps[i].Key))
	}
	for i := range ps {
		if i > 0 {
			e.mark(separator)
		}
		e.key(ps[i].Key)
		e.value(ps[i].Value, 0)
	}
}

func (e *encoder) meta(m *Meta) {
	switch {
	case !validMessageID(m.MessageID):
		e.fail(InvalidType, "mid "+excerpt(m.MessageID)+" must be 12 hexadecimal digits")
	case m.Sequence < 0 || m.Timestamp < 0 || m.TTL < 0:
		e.fail(InvalidType, "seq, ts and ttl must not be negative")
	}
	e.put("[mid:")
	e.put(m.MessageID)
	e.put(",seq:")
	e.int(m.Sequence)
	e.put(",ts:")
	e.int(m.Timestamp)
	e.id(",cid:", m.CorrelationID)
	e.id(",aid:", m.CausationID)
	e.id(",sid:", m.SessionID)
	if m.TTL > 0 {
		e.put(",ttl:")
		e.int(m.TTL)
	}
	for _, p := range m.Extra {
		if envelopeBit(p.Key) != 0 {
			e.fail(ParseError, "envelope key "+excerpt(p.Key)+" belongs in its own field of Meta")
		}
	}
	if len(m.Extra) > 0 {
		e.mark(',')
		e.params(m.Extra, ',')
	}
	e.mark(']')
}

// id writes an identifier. These are always text, so one of all digits needs no quotes.
func (e *encoder) id(label, id string) {
	if id != "" {
		e.put(label)
		e.text(id)
	}
}

func (e *encoder) key(k string) {
	if !e.fits(len(k)) {
		return
	}
	if all(k, keyChar) && !strings.HasPrefix(k, keyMark) {
		e.put(k)
		e.mark(':')
		return
	}
	if !utf8.ValidString(k) {
		e.fail(InvalidType, "key "+excerpt(k)+" is not UTF-8")
	}
	e.put(keyMark)
	for i := range len(k) {
		if c := k[i]; classes[c]&(alpha|digit) != 0 {
			e.mark(c)
		} else {
			e.buf = append(e.buf, '_', upperHex[c>>4], upperHex[c&15])
		}
	}
	e.mark(':')
}

func (e *encoder) value(v any, depth int) {
	if !e.fits(0) {
		return
	}
	switch v := v.(type) {
	case string:
		e.string(v)
	case map[string]any:
		encodeMap(e, v, depth+1)
	case json.Number:
		e.number(string(v))
	case []any:
		encodeArray(e, v, depth+1)
	case bool:
		e.buf = strconv.AppendBool(e.buf, v)
	case nil:
		e.mark('~')
	case Ref:
		if !all(string(v), refChar) {
			e.fail(InvalidType, "reference "+excerpt(string(v))+" must be letters, digits, _ and .")
		}
		e.mark('$')
		e.put(string(v))
	case []string:
		encodeArray(e, v, depth+1)
	case map[string]string:
		encodeMap(e, v, depth+1)
	case int:
		e.int(int64(v))
	case int64:
		e.int(v)
	case float64:
		e.float(v, 64)
	case float32:
		e.float(float64(v), 32)
	case int8, int16, int32, uint, uint8, uint16, uint32, uint64:
		e.put(fmt.Sprint(v))
	default:
		e.fail(InvalidType, fmt.Sprintf("a %T is not a JSON value", v))
	}
}

func encodeArray[V any](e *encoder, items []V, depth int) {
	if depth > e.maxDepth {
		e.fail(ParseError, tooDeep(e.maxDepth))
		return
	}
	e.mark('[')
	for i := 0; i < len(items) && e.err == nil; i++ {
		if i > 0 {
			e.mark(',')
		}
		e.value(items[i], depth)
	}
	e.mark(']')
}

func encodeMap[V any](e *encoder, m map[string]V, depth int) {
	if depth > e.maxDepth {
		e.fail(ParseError, tooDeep(e.maxDepth))
		return
	}
	var onStack [12]string
	keys := slices.Grow(onStack[:0], len(m))
	for k := range m {
		keys = append(keys, k)
	}
	slices.Sort(keys)
	e.mark('{')
	for i := 0; i < len(keys) && e.err == nil; i++ {
		if i > 0 {
			e.mark(',')
		}
		e.key(keys[i])
		e.value(m[keys[i]], depth)
	}
	e.mark('}')
}

func (e *encoder) string(s string) {
	// "null" is quoted for the sake of lenient readers.
	if _, _, numeric := numeral(s); numeric || s == "true" || s == "false" || s == "null" {
		e.quoted(s)
		return
	}
	e.text(s)
}

// text writes s bare if its characters allow.
func (e *encoder) text(s string) {
	safe := span(s, 0, safeChar)
	switch {
	case !e.fits(len(s)):
	case s == "" || s[0] == '"' || span(s, safe, safeChar|delimiter) < len(s):
		e.quoted(s)
	default:
		e.put(s[:safe])
		for i := safe; i < len(s); i++ {
			if classes[s[i]]&delimiter != 0 {
				e.mark('\\')
			}
			e.mark(s[i])
		}
	}
}

func (e *encoder) quoted(s string) {
	var valid bool
	if e.buf, valid = appendQuoted(e.buf, s); !valid {
		e.fail(InvalidType, "string "+excerpt(s)+" is not UTF-8")
	}
}

func (e *encoder) number(n string) {
	switch {
	case canonicalNumber(n):
		e.put(n)
	case jsonNumber(n):
		e.mark('"')
		e.put(n)
		e.put(`"n`)
	default:
		e.fail(InvalidType, excerpt(n)+" is not a JSON number")
	}
}

// float writes the shortest digits that read back as f, with an exponent where encoding/json uses one.
func (e *encoder) float(f float64, bits int) {
	format := byte('f')
	if abs := math.Abs(f); abs != 0 && (abs < 1e-6 || abs >= 1e21) {
		format = 'e'
	}
	e.number(strings.Replace(strconv.FormatFloat(f, format, -1, bits), "e-0", "e-", 1))
}
