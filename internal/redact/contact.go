package redact

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// email looks around the at sign s[sign:domain].
func (sc *scanner) email(sign, domain int) {
	s := sc.s
	end := domainEnd(s, domain)
	if end == 0 {
		return
	}
	start := sign
	for start > sc.emailEnd {
		r, n := utf8.DecodeLastRuneInString(s[sc.emailEnd:start])
		if !inName(r) && !strings.ContainsRune("._%+-'", r) {
			break
		}
		start -= n
	}
	for start < sign && s[start] == '\'' {
		start++
	}
	if start < sign {
		sc.add(start, end, "email")
		sc.emailEnd = end
	}
}

func inName(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) || unicode.IsMark(r) }

// domainEnd returns the end of the last label at i that could be a top-level
// domain, or 0. The version in name@1.0.0-rc.final is not a domain.
func domainEnd(s string, i int) (end int) {
	major := i
	if at(s, i) == 'v' {
		major++
	}
	if j := span(s, major, digit); j > major && at(s, j) == '.' && is(s, j+1, digit) && at(s, span(s, j+1, digit)) == '.' {
		return 0
	}
	for labels := 1; ; labels++ {
		start, letters := i, 0
		for onlyLetters := true; i < len(s); {
			r, n := utf8.DecodeRuneInString(s[i:])
			if !inName(r) && r != '-' {
				break
			}
			i += n
			if onlyLetters = onlyLetters && r != '-' && !unicode.IsDigit(r); onlyLetters {
				if letters++; labels > 1 && letters >= 2 {
					end = i
				}
			}
		}
		if labels > 1 && strings.HasPrefix(s[start:], "xn--") {
			end = i
		}
		if i == start || at(s, i) != '.' {
			return end
		}
		i++
	}
}

// internationalPhoneEnd reads the 8 to 15 digits that follow the + at i.
func internationalPhoneEnd(s string, i int) (end int) {
	i++
	if !is(s, i, digit) || s[i] == '0' || isDate(s, i) {
		return 0
	}
	northAmerican := s[i] == '1'
	for digits, groups := 0, 1; ; groups++ {
		j := span(s[:min(len(s), i+16)], i, digit)
		if digits += j - i; j == i || digits > 15 || is(s, j, letter) && s[j] != 'x' {
			return end
		}
		// +12345678.90 is an amount.
		if groups == 1 && j-i > 3 && at(s, j) == '.' && is(s, j+1, digit) {
			return 0
		}
		if digits >= 8 && (!northAmerican || digits == 11) {
			end = j
		}
		i = j
		if at(s, i) == ')' {
			i++
		}
		if at(s, i) == '.' {
			i++
		} else {
			i += separatorLen(s, i)
		}
		if at(s, i) == '(' {
			i++
		}
	}
}

func isDate(s string, i int) bool {
	return shaped(s[:min(len(s), i+10)], i, "9999-99-99") > 0
}

func bracketedPhoneEnd(s string, i int) int {
	if !is(s, i+1, digit) {
		return 0
	}
	for _, shape := range [...]string{"(999) 999-9999", "(999)999-9999", "(999) 999 9999", "(999)-999-9999", "(999) 999.9999", "(999) 9999 9999", "(99) 9999 9999"} {
		if end := shaped(s, i, shape); end > 0 {
			return end
		}
	}
	return 0
}

// nationalPhoneEnd reads a number whose first group is s[i:first]. Digits with
// no grouping are left alone: they are far more often an id or a time.
func nationalPhoneEnd(s string, i, first int) int {
	separator := at(s, first)
	if separator != '-' && separator != ' ' && separator != '.' || !is(s, first+1, digit) {
		return 0
	}
	if s[i] != '0' {
		end := max(shaped(s, i, "999-999-9999"), shaped(s, i, "999 999 9999"), shaped(s, i, "1-999-999-9999"))
		if end == 0 && s[i] != '1' {
			if end = shaped(s, i, "999.999.9999"); end > 0 && isVersion(s, i, end) {
				return 0
			}
		}
		return end
	}
	// After a trunk prefix come 9 or 10 more digits, as in 020 7946 0958.
	if separator == '.' || at(s, i+1) == '0' || at(s, i-1) == '-' || at(s, i-1) == ':' {
		return 0
	}
	if first-i < 3 {
		return shaped(s, i, "99 99 99 99 99")
	}
	digits, end := first-i, first
	for digits < 10 && at(s, end) == separator {
		next := span(s[:min(len(s), end+12)], end+1, digit)
		if next-end-1 < 2 {
			return 0
		}
		digits, end = digits+next-end-1, next
	}
	if digits < 10 || digits > 11 || is(s, end, alnum) {
		return 0
	}
	return end
}
