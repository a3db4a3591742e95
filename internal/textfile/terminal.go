package textfile

import (
	"strconv"
	"strings"
	"unicode"
)

// Printable escapes whatever could move a terminal's cursor, start a line or
// reorder text, so that a user's or a plugin's words print as words.
func Printable(s string) string {
	s = strings.ToValidUTF8(s, "\uFFFD")
	if !strings.ContainsFunc(s, Unprintable) {
		return s
	}
	var b strings.Builder
	for _, r := range s {
		if Unprintable(r) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// Unprintable reports whether a terminal would act on r instead of showing it.
func Unprintable(r rune) bool {
	return unicode.IsControl(r) || r == '\u2028' || r == '\u2029' || r > unicode.MaxASCII && unicode.Is(unicode.Bidi_Control, r)
}

// Clip shortens s to at most n characters, marking the cut.
func Clip(s string, n int) string {
	if len(s) <= n {
		return s
	}
	count, cut := 0, 0
	for i := range s {
		if count == n {
			return s[:cut] + "…"
		}
		count, cut = count+1, i
	}
	return s
}
