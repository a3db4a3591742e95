package accp

import "strings"

// Character classes of the grammar, as bits of classes.
const (
	alpha uint8 = 1 << iota
	digit
	hexDigit
	keyChar
	agentChar
	refChar
	safeChar
	delimiter
)

// keyMark starts a key that the grammar cannot spell.
const keyMark = "_x_"

const upperHex = "0123456789ABCDEF"

var classes = func() (t [256]uint8) {
	for c := byte('!'); c <= '~'; c++ {
		switch lower := c | 0x20; {
		case strings.IndexByte(`@>:{}[]|$,~\`, c) >= 0:
			t[c] = delimiter
			continue
		case c >= '0' && c <= '9':
			t[c] = digit | hexDigit
		case lower >= 'a' && lower <= 'f':
			t[c] = alpha | hexDigit
		case lower >= 'g' && lower <= 'z':
			t[c] = alpha
		}
		if t[c] != 0 || c == '_' {
			t[c] |= keyChar | agentChar | refChar
		}
		t[c] |= safeChar
	}
	t['-'] |= agentChar
	t['.'] |= refChar
	return t
}()

// span returns the end of the run of class that starts at s[i].
func span(s string, i int, class uint8) int {
	for i < len(s) && classes[s[i]]&class != 0 {
		i++
	}
	return i
}

// all reports whether s is one or more characters of class.
func all(s string, class uint8) bool { return s != "" && span(s, 0, class) == len(s) }

func validMessageID(s string) bool { return len(s) == 12 && all(s, hexDigit) }

// hexValues holds each hexadecimal digit's value, and for other bytes one too large for a byte.
var hexValues = func() (t [256]uint16) {
	for c := range t {
		t[c] = 0x100
	}
	for v := range uint16(16) {
		t[upperHex[v]], t[upperHex[v]|0x20] = v, v
	}
	return t
}()

// hexByte reads the two hexadecimal digits at s[i].
func hexByte(s string, i int) (byte, bool) {
	if i+1 >= len(s) {
		return 0, false
	}
	v := hexValues[s[i]]<<4 | hexValues[s[i+1]]
	return byte(v), v < 0x100
}

// numeral splits s if it matches the grammar's integer or decimal.
func numeral(s string) (whole, fraction string, ok bool) {
	s = strings.TrimPrefix(s, "-")
	n := span(s, 0, digit)
	switch {
	case n == 0:
		return "", "", false
	case n == len(s):
		return s, "", true
	}
	return s[:n], s[n+1:], s[n] == '.' && all(s[n+1:], digit)
}

func leadingZero(whole string) bool { return len(whole) > 1 && whole[0] == '0' }

// canonicalNumber reports whether section 3.1.1 lets an encoder write s bare.
func canonicalNumber(s string) bool {
	whole, fraction, ok := numeral(s)
	return ok && !leadingZero(whole) && len(fraction) <= 6 && !strings.HasSuffix(fraction, "0")
}

func jsonNumber(s string) bool {
	if e := strings.IndexAny(s, "eE"); e >= 0 {
		exponent := s[e+1:]
		if exponent != "" && (exponent[0] == '+' || exponent[0] == '-') {
			exponent = exponent[1:]
		}
		if !all(exponent, digit) {
			return false
		}
		s = s[:e]
	}
	whole, _, ok := numeral(s)
	return ok && !leadingZero(whole)
}
