package accp

import (
	"encoding/json"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Decode reads exactly one frame. A malformed frame is rejected whole, with an
// *[Error]. The result shares no memory with data, but its strings share one copy of it.
func (c Codec) Decode(data []byte) (Frame, error) {
	d := c.decoder(data)
	f := d.frame()
	if err := d.finish(); err != nil {
		return Frame{}, err
	}
	return f, nil
}

// DecodeValue reads exactly one value.
func (c Codec) DecodeValue(data []byte) (any, error) {
	d := c.decoder(data)
	v := d.value(0)
	if err := d.finish(); err != nil {
		return nil, err
	}
	return v, nil
}

// decoder keeps its first error and jumps to the end of the input, where every rule stops.
type decoder struct {
	src      string
	pos      int
	maxDepth int
	lenient  bool
	err      *Error
}

func (c Codec) decoder(data []byte) decoder {
	maxBytes, maxDepth := c.limits()
	d := decoder{maxDepth: maxDepth, lenient: c.Lenient}
	switch {
	case len(data) > maxBytes:
		d.fail(ParseError, maxBytes, tooLarge(maxBytes))
	case c.Lenient:
		d.src = unwrap(string(data))
	default:
		d.src = string(data)
	}
	return d
}

// unwrap joins a frame that was folded over indented lines.
func unwrap(s string) string {
	var b strings.Builder
	for line := range strings.Lines(s) {
		b.WriteString(strings.Trim(line, " \t\r\n"))
	}
	return b.String()
}

func (d *decoder) finish() error {
	if d.pos < len(d.src) {
		d.unexpected("the end of the frame")
	}
	if d.err != nil {
		return d.err
	}
	return nil
}

func (d *decoder) fail(code Code, offset int, message string) {
	if d.err == nil {
		d.err = &Error{Code: code, Offset: offset, Message: message}
	}
	d.pos = len(d.src)
}

func (d *decoder) unexpected(want string) {
	if d.err != nil {
		return
	}
	found := "the end of the frame"
	if d.pos < len(d.src) {
		_, n := utf8.DecodeRuneInString(d.src[d.pos:])
		found = excerpt(d.src[d.pos : d.pos+n])
	}
	d.fail(ParseError, d.pos, "expected "+want+", found "+found)
}

func (d *decoder) peek() byte {
	if d.pos < len(d.src) {
		return d.src[d.pos]
	}
	return 0
}

func (d *decoder) take(c byte) bool {
	if d.peek() != c {
		return false
	}
	d.pos++
	return true
}

func (d *decoder) expect(c byte) {
	if !d.take(c) {
		d.unexpected(strconv.Quote(string(c)))
	}
}

// more consumes a separator and reports true, or the closing mark and reports false.
func (d *decoder) more(separator, closing byte) bool {
	if d.take(separator) {
		return true
	}
	if !d.take(closing) {
		d.unexpected(strconv.Quote(string(separator)) + " or " + strconv.Quote(string(closing)))
	}
	return false
}

func (d *decoder) word(class uint8, what string) string {
	start := d.pos
	if d.pos = span(d.src, start, class); d.pos == start {
		d.unexpected(what)
		return ""
	}
	return d.src[start:d.pos]
}

func (d *decoder) frame() (f Frame) {
	d.expect('@')
	f.Agent = d.word(agentChar, "an agent id")
	d.expect('>')
	at := d.pos
	f.Intent = Intent(d.word(alpha, "an intent"))
	heartbeat := d.lenient && (f.Intent == "ping" || f.Intent == "pong")
	if !f.Intent.Core() && !heartbeat {
		d.fail(InvalidIntent, at, "unknown intent "+excerpt(string(f.Intent)))
	}
	d.expect(':')
	f.Operation = d.word(keyChar, "an operation")
	d.expect('{')
	if !d.take('}') {
		f.Params = make(Params, 0, 4)
		offsets := make([]int, 0, 8)
		for ok := true; ok; ok = d.more('|', '}') {
			offsets = append(offsets, d.pos)
			f.Params = append(f.Params, Param{Key: d.key(), Value: d.value(0)})
		}
		d.unique(f.Params, offsets)
	}
	d.meta(&f.Meta)
	return f
}

func (d *decoder) unique(ps Params, offsets []int) {
	if i := ps.repeated(); i >= 0 {
		d.fail(ParseError, offsets[i], "duplicate key "+excerpt(ps[i].Key))
	}
}

// The envelope's keys, as bits of a set.
const (
	hasMID = 1 << iota
	hasSeq
	hasTS
	hasCID
	hasAID
	hasSID
	hasTTL
)

func envelopeBit(key string) int {
	switch key {
	case "mid":
		return hasMID
	case "seq":
		return hasSeq
	case "ts":
		return hasTS
	case "cid":
		return hasCID
	case "aid":
		return hasAID
	case "sid":
		return hasSID
	case "ttl":
		return hasTTL
	}
	return 0
}

func (d *decoder) meta(m *Meta) {
	start := d.pos
	if !d.take('[') {
		if !d.lenient {
			d.unexpected("metadata such as [mid:49679033e07c,seq:1,ts:0]")
		}
		return
	}
	var seen int
	var offsets []int
	for ok := true; ok; ok = d.more(',', ']') {
		at := d.pos
		key := d.key()
		bit := envelopeBit(key)
		if seen&bit != 0 {
			d.fail(ParseError, at, "duplicate key "+excerpt(key))
		}
		seen |= bit
		switch bit {
		case hasMID:
			at = d.pos
			if m.MessageID = d.id(); !d.lenient && !validMessageID(m.MessageID) {
				d.fail(InvalidType, at, "mid must be 12 hexadecimal digits")
			}
		case hasSeq:
			m.Sequence = d.count(key)
		case hasTS:
			m.Timestamp = d.count(key)
		case hasTTL:
			m.TTL = d.count(key)
		case hasCID:
			m.CorrelationID = d.id()
		case hasAID:
			m.CausationID = d.id()
		case hasSID:
			m.SessionID = d.id()
		default:
			offsets = append(offsets, at)
			m.Extra = append(m.Extra, Param{Key: key, Value: d.value(0)})
		}
	}
	d.unique(m.Extra, offsets)
	switch {
	case seen&(hasMID|hasSeq) != hasMID|hasSeq && !d.lenient:
		d.fail(ParseError, start, "metadata needs mid and seq")
	case m.TTL > 0 && seen&hasTS == 0:
		d.fail(ParseError, start, "ttl needs ts to count from")
	}
}

// id reads an identifier, which is text even when it is all digits.
func (d *decoder) id() string {
	if d.peek() == '"' {
		return d.quoted()
	}
	return d.bare()
}

func (d *decoder) count(key string) int64 {
	at := d.pos
	text := d.bare()
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || !all(text, digit) || leadingZero(text) {
		d.fail(InvalidType, at, key+" must be a whole number from 0 to 2^63-1")
	}
	return n
}

// key reads a key and its colon.
func (d *decoder) key() string {
	at := d.pos
	key := d.word(keyChar, "a key")
	d.expect(':')
	if !strings.HasPrefix(key, keyMark) {
		return key
	}
	out := make([]byte, 0, len(key))
	for i := len(keyMark); i < len(key); i++ {
		c := key[i]
		if c == '_' {
			var ok bool
			if c, ok = hexByte(key, i+1); !ok {
				d.fail(ParseError, at+i, "_ must be followed by two hexadecimal digits in a key that starts with "+keyMark)
				return ""
			}
			i += 2
		}
		out = append(out, c)
	}
	if !utf8.Valid(out) {
		d.fail(InvalidType, at, "key is not UTF-8")
	}
	return string(out)
}

func (d *decoder) value(depth int) any {
	at := d.pos
	switch c := d.peek(); c {
	case '{', '[':
		if depth >= d.maxDepth {
			d.fail(ParseError, at, tooDeep(d.maxDepth))
			return nil
		}
		if d.pos++; c == '{' {
			return d.object(depth + 1)
		}
		return d.array(depth + 1)
	case '~':
		d.pos++
		return nil
	case '$':
		d.pos++
		return Ref(d.word(refChar, "a reference"))
	case '"':
		s := d.quoted()
		if !d.take('n') {
			return s
		}
		if !jsonNumber(s) {
			d.fail(InvalidType, at, excerpt(s)+" is not a JSON number")
		}
		return json.Number(s)
	}
	s := d.bare()
	switch whole, _, numeric := numeral(s); {
	case numeric && leadingZero(whole):
		d.fail(InvalidType, at, "number "+excerpt(s)+" has a leading zero; quote it if it is text")
		return nil
	case numeric:
		return json.Number(s)
	case s == "true":
		return true
	case s == "false":
		return false
	case s == "null" && d.lenient:
		return nil
	}
	return s
}

func (d *decoder) object(depth int) map[string]any {
	m := map[string]any{}
	for ok := !d.take('}'); ok; ok = d.more(',', '}') {
		at, before := d.pos, len(m)
		key := d.key()
		if m[key] = d.value(depth); len(m) == before {
			d.fail(ParseError, at, "duplicate key "+excerpt(key))
		}
	}
	return m
}

func (d *decoder) array(depth int) []any {
	if d.take(']') {
		return []any{}
	}
	items := make([]any, 0, 4)
	for ok := true; ok; ok = d.more(',', ']') {
		items = append(items, d.value(depth))
	}
	return items
}

// bare reads an unquoted token.
func (d *decoder) bare() string {
	start := d.pos
	d.pos = span(d.src, start, safeChar)
	if d.peek() != '\\' && !d.lenient && d.pos > start {
		return d.src[start:d.pos]
	}
	out := append(make([]byte, 0, 64), d.src[start:d.pos]...)
	for ; ; d.pos++ {
		c := d.peek()
		switch {
		case c == '\\':
			if d.pos++; classes[d.peek()]&delimiter == 0 {
				d.unexpected("a delimiter after the backslash")
				return ""
			}
			out = append(out, d.peek())
		case classes[c]&safeChar != 0, d.lenient && strings.IndexByte("@>:$~", c) >= 0:
			out = append(out, c)
		case len(out) == 0:
			d.unexpected("a value")
			return ""
		default:
			return string(out)
		}
	}
}
