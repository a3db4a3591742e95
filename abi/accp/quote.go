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

// appendQuoted writes s in the quoted form and reports whether it was UTF-8.
func appendQuoted(dst []byte, s string) ([]byte, bool) {
	const room = len(window{})
	dst = append(slices.Grow(dst, len(s)+room+2), '"')
	state := utf8Whole
	for ; len(s) >= 8; s = s[8:] {
		if cap(dst)-len(dst) < room {
			dst = slices.Grow(dst, len(s)+room)
		}
		w := (*window)(dst[len(dst):cap(dst)])
		n := w.spell(w.spell(w.spell(w.spell(0, s[0]), s[1]), s[2]), s[3])
		n = w.spell(w.spell(w.spell(w.spell(n, s[4]), s[5]), s[6]), s[7])
		dst = dst[:len(dst)+int(n)]
		if binary.LittleEndian.Uint64([]byte(s[:8]))&0x8080808080808080 != 0 || state&63 != utf8Whole {
			state = utf8Step(utf8Step(utf8Step(utf8Step(state, s[0]), s[1]), s[2]), s[3])
			state = utf8Step(utf8Step(utf8Step(utf8Step(state, s[4]), s[5]), s[6]), s[7])
		}
	}
	var w window
	var n uint32
	for i := range len(s) {
		n, state = w.spell(n, s[i]), utf8Step(state, s[i])
	}
	return append(append(dst, w[:n]...), '"'), state&63 == utf8Whole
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
	out := make([]byte, length)
	n := 0
	for i := 0; i < len(body); n++ {
		c := body[i]
		if m := meanings[c]; m != 0 {
			out[n] = m
			i++
			continue
		}
		switch {
		case c == '%':
			b, ok := hexByte(body, i+1)
			if !ok {
				d.fail(ParseError, open+1+i, "% must be followed by two hexadecimal digits")
				return ""
			}
			out[n] = b
			i += 3
		case c == '\\' && i+1 < len(body) && classes[body[i+1]]&delimiter != 0:
			out[n] = body[i+1]
			i += 2
		default:
			d.fail(ParseError, open+1+i, excerpt(body[i:i+1])+" must be escaped in a quoted string")
			return ""
		}
	}
	if !utf8.Valid(out[:n]) {
		d.fail(InvalidType, open, "quoted string is not UTF-8")
		return ""
	}
	d.pos = open + length + 2
	return unsafe.String(unsafe.SliceData(out), n) // Nothing else refers to out.
}
