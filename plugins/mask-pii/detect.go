package main

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// detectors run in this order, since an address may hold digits and a card number may look like a phone number.
// Each returns its first match at or after from, or an end of 0. They scan by
// hand because a guest's regular expressions are too slow for megabytes of input.
var detectors = [...]struct {
	kind string
	find func(s string, from int) (start, end int)
}{
	{"email", findEmail},
	{"credit_card", findNumber(cardLength)},
	{"ssn", findNumber(ssnLength)},
	{"phone", findNumber(phoneLength)},
}

func isDigit(c byte) bool { return c >= '0' && c <= '9' }

func isAlphanumeric(c byte) bool { return isDigit(c) || c|0x20 >= 'a' && c|0x20 <= 'z' }

func wordOr(others string) func(rune) bool {
	return func(r rune) bool {
		return unicode.IsLetter(r) || unicode.IsDigit(r) || unicode.IsMark(r) || strings.ContainsRune(others, r)
	}
}

func findEmail(s string, from int) (start, end int) {
	for {
		at := strings.IndexByte(s[from:], '@')
		if at < 0 {
			return 0, 0
		}
		at += from
		local := s[from+len(strings.TrimRightFunc(s[from:at], wordOr("._%+-'"))) : at]
		local = strings.TrimLeft(local, ".'")
		domain := s[at+1 : len(s)-len(strings.TrimLeftFunc(s[at+1:], wordOr(".-")))]
		domain = strings.TrimRight(domain, ".-")
		// A top-level domain starts with a letter, which tells an address from package@1.2.10.
		dot := strings.LastIndexByte(domain, '.')
		first, _ := utf8.DecodeRuneInString(domain[dot+1:])
		if local != "" && dot > 0 && len(domain)-dot > 2 && unicode.IsLetter(first) {
			return at - len(local), at + 1 + len(domain)
		}
		from = at + 1
	}
}

// findNumber tries length, which measures a match at the start of its text, wherever a number may begin.
func findNumber(length func(string) int) func(string, int) (int, int) {
	return func(s string, from int) (start, end int) {
		for i := from; i < len(s); i++ {
			if c := s[i]; !isDigit(c) && c != '+' && c != '(' || i > 0 && isAlphanumeric(s[i-1]) {
				continue
			}
			if n := length(s[i:]); n > 0 {
				return i, i + n
			}
		}
		return 0, 0
	}
}

func endsAt(s string, i int) bool { return i == len(s) || !isAlphanumeric(s[i]) }

// fit returns the length of the first layout that s starts with, where # is any digit.
func fit(s string, layouts ...string) int {
	for _, layout := range layouts {
		i := 0
		for i < len(layout) && i < len(s) && (layout[i] == '#' && isDigit(s[i]) || layout[i] != '#' && layout[i] == s[i]) {
			i++
		}
		if i == len(layout) && endsAt(s, i) {
			return i
		}
	}
	return 0
}

func ssnLength(s string) int { return fit(s, "###-##-####", "### ## ####") }

func phoneLength(s string) int {
	if s[0] != '+' {
		return fit(s, "(###) ###-####", "(###)###-####", "(###) ### ####", "###-###-####", "###.###.####", "### ### ####", "1-###-###-####")
	}
	// An international number has 8 to 15 digits, grouped in any way.
	length, digits, gap := 0, 0, 1
	for i := 1; i < len(s) && digits < 15 && gap <= 2; i++ {
		switch {
		case isDigit(s[i]):
			if digits, gap = digits+1, 0; digits >= 8 && endsAt(s, i+1) {
				length = i + 1
			}
		case digits > 0 && strings.IndexByte(" -.()", s[i]) >= 0:
			gap++
		default:
			return length
		}
	}
	return length
}

// cardLength finds 13 to 19 digits that pass the Luhn check, whole or in groups of at least three.
func cardLength(s string) (length int) {
	if s[0] < '2' || s[0] > '6' {
		return 0
	}
	digits, group := make([]byte, 0, 19), 0
	for i := 0; i < len(s) && len(digits) < 19; i++ {
		switch c := s[i]; {
		case isDigit(c):
			digits, group = append(digits, c-'0'), group+1
			if len(digits) >= 13 && group >= 3 && endsAt(s, i+1) && luhn(digits) {
				length = i + 1
			}
		case (c == ' ' || c == '-') && group >= 4:
			group = 0
		default:
			return length
		}
	}
	return length
}

func luhn(digits []byte) bool {
	sum := 0
	for i, d := range digits {
		if (len(digits)-i)%2 == 0 {
			d = d*2%10 + d/5
		}
		sum += int(d)
	}
	return sum%10 == 0
}
