package redact

import "strings"

// class is a set of ASCII character classes.
type class uint8

const (
	digit class = 1 << iota
	hexLetter
	otherLetter
	joiner     // '-' and '_'
	dot        // '.'
	base64Mark // '+', '/', '=' and '~'
	trigger    // punctuation at which a find can start

	letter   = hexLetter | otherLetter
	alnum    = digit | letter
	hexDigit = digit | hexLetter
	keyChar  = alnum | joiner
)

// classes is never written after it is built.
var classes = func() (table [256]class) {
	for c, members := range map[class]string{
		digit: "0123456789", hexLetter: "abcdefABCDEF", otherLetter: "ghijklmnopqrstuvwxyzGHIJKLMNOPQRSTUVWXYZ",
		joiner: "-_", dot: ".", base64Mark: "+/=~", trigger: `@%+(:-\`,
	} {
		for _, b := range []byte(members) {
			table[b] |= c
		}
	}
	return table
}()

// at returns s[i], or 0 outside s.
func at(s string, i int) byte {
	if uint(i) < uint(len(s)) {
		return s[i]
	}
	return 0
}

func is(s string, i int, c class) bool { return classes[at(s, i)]&c != 0 }

// span returns the end of the run of c that starts at i.
func span(s string, i int, c class) int {
	for i < len(s) && classes[s[i]]&c != 0 {
		i++
	}
	return i
}

// shaped returns the end of shape at i, or 0. In a shape, 9 is a digit, x a hex
// digit, and anything else itself. No letter or digit may follow.
func shaped(s string, i int, shape string) int {
	if len(s)-i < len(shape) {
		return 0
	}
	for j := range len(shape) {
		switch c := s[i+j]; shape[j] {
		case '9':
			if classes[c]&digit == 0 {
				return 0
			}
		case 'x':
			if classes[c]&hexDigit == 0 {
				return 0
			}
		default:
			if c != shape[j] {
				return 0
			}
		}
	}
	if is(s, i+len(shape), alnum) {
		return 0
	}
	return i + len(shape)
}

func hasSuffixFold(s, suffix string) bool {
	return len(s) >= len(suffix) && strings.EqualFold(s[len(s)-len(suffix):], suffix)
}

// labelled reports whether label comes just before i, give or take punctuation.
func labelled(s string, i int, label string) bool {
	for gap := 0; gap < 5 && i > 0 && strings.IndexByte(" \t:=#\"'\\", s[i-1]) >= 0; gap++ {
		i--
	}
	return hasSuffixFold(s[:i], label)
}

// scanner applies the built-in rules in one pass. A rule is tried only at the
// start of a word or at its own punctuation, which leaves ids and digests whole.
// Each either looks a bounded way ahead or records how far it has looked.
type scanner struct {
	s     string
	rules ruleSet
	found []match

	emailEnd, tokenEnd, notJWTUntil int
}

func (sc *scanner) add(start, end int, name string) {
	if end > start {
		sc.found = append(sc.found, match{start, end, name})
	}
}

func (sc *scanner) scan() {
	s := sc.s
	for i := 0; i < len(s); {
		switch c := classes[s[i]]; {
		case c&alnum != 0:
			i = sc.word(i, span(s, i, alnum))
		case c&trigger != 0:
			i = sc.punctuation(i)
		default:
			i++
		}
	}
}

// word tries the rules for the word s[i:end], and returns where to go on from.
func (sc *scanner) word(i, end int) int {
	s, rules, next := sc.s, sc.rules, at(sc.s, end)
	if next == '-' && end-i == 8 {
		if end := shaped(s, i, "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"); end > 0 {
			return end
		}
	}
	if rules&ipAddress != 0 && next == ':' && end-i <= 4 {
		sc.add(i, ipv6End(s, i), "ip_address")
	}
	switch {
	case !is(s, i, digit):
		if rules&token != 0 && i >= sc.tokenEnd {
			sc.token(i, end)
		}
		if rules&iban != 0 && is(s, i+2, digit) {
			sc.add(i, ibanEnd(s, i), "iban")
		}
	case span(s, i, digit) == end:
		sc.number(i, end)
	}
	return end
}

func (sc *scanner) number(i, end int) {
	s, rules := sc.s, sc.rules
	// A fraction, or a later part of a version.
	dotted := at(s, i-1) == '.' && is(s, i-2, digit)
	if rules&ssn != 0 {
		sc.add(i, ssnEnd(s, i, end), "ssn")
	}
	if dotted {
		return
	}
	if rules&creditCard != 0 && end-i >= 4 {
		sc.add(i, cardEnd(s, i, end), "credit_card")
	}
	if rules&phone != 0 && end-i <= 5 {
		sc.add(i, nationalPhoneEnd(s, i, end), "phone")
	}
	if rules&ipAddress != 0 && at(s, end) == '.' {
		if end := ipv4End(s, i); end > 0 && !isVersion(s, i, end) {
			sc.add(i, end, "ip_address")
		}
	}
}

// punctuation tries the rules that start at s[i], and returns where to go on from.
func (sc *scanner) punctuation(i int) int {
	s, rules := sc.s, sc.rules
	switch s[i] {
	case '\\':
		// In quoted text, the letter of \n is not part of the next word.
		if c := at(s, i+1); c == 'n' || c == 'r' || c == 't' {
			return i + 2
		}
	case '%':
		if rules&email != 0 && strings.HasPrefix(s[i:], "%40") {
			sc.email(i, i+3)
		}
		// Nor is a URL's escaped space or punctuation, unless a whole number follows the sign.
		if c := at(s, i+1); (c == '2' || c == '3') && is(s, i+2, hexDigit) {
			if end := span(s, i+1, alnum); end == span(s, i+1, digit) {
				sc.number(i+1, end)
			}
			return i + 3
		}
	case '@':
		if rules&email != 0 {
			sc.email(i, i+1)
		}
	case '+':
		if rules&phone != 0 && !is(s, i-1, alnum) {
			sc.add(i, internationalPhoneEnd(s, i), "phone")
		}
	case '(':
		if rules&phone != 0 {
			sc.add(i, bracketedPhoneEnd(s, i), "phone")
		}
	case ':':
		if rules&ipAddress != 0 && at(s, i+1) == ':' && !is(s, i-1, alnum) {
			sc.add(i, ipv6End(s, i), "ip_address")
		}
		if rules&token != 0 && strings.HasPrefix(s[i:], "://") {
			sc.urlPassword(i + 3)
		}
	case '-':
		if rules&token != 0 && i >= sc.tokenEnd && strings.HasPrefix(s[i:], pemBegin) {
			sc.addToken(i, privateKeyEnd(s, i))
		}
	}
	return i + 1
}
