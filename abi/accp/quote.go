package accp

import (
	"encoding/binary"
	"slices"
	"strings"
	"unicode/utf8"
	"unsafe"
)

// spellings holds each byte's form between quotes: up to three bytes from the
// low end, and their count in the top one, so that writing needs no branch.
var spellings = func() (t [256]uint32) {
	for c := range uint32(256) {
		switch {
		case c == ' ':
			t[c] = 1<<24 | '_'
		case classes[c]&delimiter != 0:
			t[c] = 2<<24 | c<<8 | '\\'
		case classes[c]&safeChar != 0 && c != '_' && c != '%' && c != '"':
			t[c] = 1<<24 | c
		default:
			t[c] = 3<<24 | uint32(upperHex[c&15])<<16 | uint32(upperHex[c>>4])<<8 | '%'
		}
	}
	return t
}()

// meanings is the inverse for forms of one byte, and zero for all others.
var meanings = func() (t [256]byte) {
	for c, s := range spellings {
		if s>>24 == 1 {
			t[byte(s)] = byte(c)
		}
	}
	return t
}()

// window is room for the forms of eight bytes. Offsets into it are masked,
// which proves them in range to the compiler.
type window [36]byte

func (w *window) spell(n uint32, c byte) uint32 {
	s := spellings[c]
	binary.LittleEndian.PutUint32(w[n&31:], s)
	return n + s>>24
}

// escape writes the form of the byte at position i of a block that is all non-ASCII, where each takes three.
func (w *window) escape(i int, c byte) { binary.LittleEndian.PutUint32(w[3*i:], spellings[c]) }

// Each byte of a word: its lowest bit, and its highest.
const (
	ones  = 0x0101010101010101
	highs = 0x80 * ones
)

// plainBlock spells eight bytes at once if they are all letters, digits, spaces or - . /
// Adding 0x80-c to an ASCII byte sets its high bit if it is at least c.
func plainBlock(x uint64) (spelled uint64, ok bool) {
	lower := x | 0x20*ones
	letters := (lower + (0x80-'a')*ones) &^ (lower + (0x7F-'z')*ones)
	digits := (x + (0x80-'-')*ones) &^ (x + (0x7F-'9')*ones)
	spaces := highs &^ (x ^ ' '*ones + 0x7F*ones)
	return x ^ spaces>>7*(' '^'_'), (letters|digits|spaces)&highs == highs
}

// appendQuoted writes s in the quoted form and reports whether it was UTF-8.
func appendQuoted(dst []byte, s string) ([]byte, bool) {
	const room = len(window{})
	dst = append(slices.Grow(dst, len(s)+room+2), '"')
	state := utf8Whole
	for len(s) >= 8 {
		dst = slices.Grow(dst, len(s)+room)
		read, written, after := quoteBlocks(dst[len(dst):cap(dst)], s, state)
		s, dst, state = s[read:], dst[:len(dst)+written], after
	}
	var w window
	var n uint32
	for i := range len(s) {
		n, state = w.spell(n, s[i]), utf8Step(state, s[i])
	}
	return append(append(dst, w[:n]...), '"'), state&63 == utf8Whole
}

// quoteBlocks spells s eight bytes at a time, until it or out runs short.
func quoteBlocks(out []byte, s string, state uint64) (read, written int, _ uint64) {
	for ; read <= len(s)-8 && written <= len(out)-len(window{}); read += 8 {
		b, w := s[read:read+8], (*window)(out[written:written+len(window{})])
		x := binary.LittleEndian.Uint64([]byte(b))
		if x&highs == 0 && state&63 == utf8Whole {
			if spelled, ok := plainBlock(x); ok {
				binary.LittleEndian.PutUint64(w[:], spelled)
				written += 8
				continue
			}
		} else {
			state = utf8Step(utf8Step(utf8Step(utf8Step(state, b[0]), b[1]), b[2]), b[3])
			state = utf8Step(utf8Step(utf8Step(utf8Step(state, b[4]), b[5]), b[6]), b[7])
			if x&highs == highs {
				w.escape(0, b[0])
				w.escape(1, b[1])
				w.escape(2, b[2])
				w.escape(3, b[3])
				w.escape(4, b[4])
				w.escape(5, b[5])
				w.escape(6, b[6])
				w.escape(7, b[7])
				written += 24
				continue
			}
		}
		n := w.spell(w.spell(w.spell(w.spell(0, b[0]), b[1]), b[2]), b[3])
		written += int(w.spell(w.spell(w.spell(w.spell(n, b[4]), b[5]), b[6]), b[7]))
	}
	return read, written, state
}

// quoted reads the string whose opening quote is at the cursor.
func (d *decoder) quoted() string {
	open := d.pos
	length := strings.IndexByte(d.src[open+1:], '"')
	if length < 0 {
		d.fail(ParseError, open, "quoted string has no closing quote")
		return ""
	}
	body := d.src[open+1 : open+1+length]
	out, bad := unquote(body)
	switch {
	case bad >= 0 && body[bad] == '%':
		d.fail(ParseError, open+1+bad, "% must be followed by two hexadecimal digits")
	case bad >= 0:
		d.fail(ParseError, open+1+bad, excerpt(body[bad:bad+1])+" must be escaped in a quoted string")
	case !utf8.Valid(out):
		d.fail(InvalidType, open, "quoted string is not UTF-8")
	default:
		d.pos = open + length + 2
		return unsafe.String(unsafe.SliceData(out), len(out)) // Nothing else refers to out.
	}
	return ""
}

// unquote returns the bytes that body spells and -1, or the offset of its first fault.
func unquote(body string) (out []byte, bad int) {
	size := len(body)
	if size > 256 {
		// Non-ASCII text is a third the size of its spelling.
		size = max(size-2*strings.Count(body, "%"), 0)
	}
	out = make([]byte, 0, size)
	for i := 0; i < len(body); {
		c := body[i]
		if m := meanings[c]; m != 0 {
			out = append(out, m)
			i++
			continue
		}
		switch {
		case c == '%':
			b, ok := hexByte(body, i+1)
			if !ok {
				return nil, i
			}
			out = append(out, b)
			i += 3
		case c == '\\' && i+1 < len(body) && classes[body[i+1]]&delimiter != 0:
			out = append(out, body[i+1])
			i += 2
		default:
			return nil, i
		}
	}
	return out, -1
}
