package redact

import "strings"

// separatorLen returns the length of the space or dash at i, or 0. Word
// processors put in the no-break and typographic kinds.
func separatorLen(s string, i int) int {
	switch c := at(s, i); {
	case c == ' ' || c == '-':
		return 1
	case c >= 0x80:
		for _, separator := range [...]string{"\u00a0", "\u2009", "\u202f", "\u2010", "\u2011", "\u2013"} {
			if strings.HasPrefix(s[i:], separator) {
				return len(separator)
			}
		}
	}
	return 0
}

// ssnEnd reads 3, 2 and 4 digits, or nine in a row that are labelled as an SSN.
func ssnEnd(s string, i, first int) int {
	if first-i == 9 && labelled(s, i, "ssn") {
		return first
	}
	n := separatorLen(s, first)
	if first-i != 3 || n == 0 {
		return 0
	}
	if second := shaped(s, first+n, "99"); second > 0 && strings.HasPrefix(s[second:], s[first:first+n]) {
		return shaped(s, second+n, "9999")
	}
	return 0
}

// cardEnd returns the end of the longest card number whose first group is
// s[i:first], or 0. What follows a card, such as its expiry, is not needed.
func cardEnd(s string, i, first int) (end int) {
	var number [19]byte
	if s[i] < '2' || s[i] > '6' || first-i > len(number) || first-i != 4 && first-i < 13 {
		return 0
	}
	for n, next := 0, first; ; {
		n += copy(number[n:], s[i:next])
		if issued(number[:n]) && luhn(number[:n]) {
			end = next
		}
		gap := separatorLen(s, next)
		if gap == 0 || next-i < 4 {
			return end
		}
		i = next + gap
		next = span(s[:min(len(s), i+7)], i, digit)
		if next == i || next-i > 6 || n+next-i > len(number) || is(s, next, alnum) {
			return end
		}
	}
}

// issued reports whether a network uses this prefix at this length. No prefix
// starts with 1 or 20, which spares Unix times and compact dates.
func issued(number []byte) bool {
	n := len(number)
	if n < 13 {
		return false
	}
	switch prefix := 10*(number[0]-'0') + number[1] - '0'; {
	case prefix >= 22 && prefix <= 27:
		return n == 16
	case prefix == 34 || prefix == 37:
		return n == 15
	case prefix >= 30 && prefix <= 39:
		return n == 14 || n >= 16
	case prefix >= 40 && prefix <= 49:
		return n == 13 || n == 16 || n == 19
	default:
		return prefix >= 50 && n >= 16
	}
}

func luhn(number []byte) bool {
	sum := 0
	for i, c := range number {
		d := int(c - '0')
		if (len(number)-i)%2 == 0 {
			d = d*2%10 + d/5
		}
		sum += d
	}
	return sum%10 == 0
}

// ibanLengths gives each country's code and then the length of its IBANs.
const ibanLengths = "AD24AE23AL28AT20AZ28BA20BE16BG22BH22BI27BR29BY28CH21CR22CY28CZ24DE22DJ27DK18DO28EE20EG29ES24FI18FK18FO18" +
	"FR27GB22GE22GI23GL18GR27GT28HN28HR21HU28IE22IL23IQ23IS26IT27JO30KW30KZ20LB28LC32LI21LT20LU20LV21LY25MC27MD24ME22MK19MN20" +
	"MR27MT31MU30NI28NL18NO15OM23PK24PL28PS29PT25QA29RO24RS22RU33SA24SC31SD18SE24SI19SK24SM27SO23ST25SV28TL23TN24TR26UA29VA22VG24XK20YE30"

// ibanEnd reads an IBAN, plain or in groups of four, whose check digits hold.
func ibanEnd(s string, i int) int {
	if !is(s, i+1, letter) || !is(s, i+3, digit) {
		return 0
	}
	country := [2]byte{s[i] &^ 0x20, s[i+1] &^ 0x20}
	entry := strings.Index(ibanLengths, string(country[:]))
	if entry < 0 {
		return 0
	}
	length := int(ibanLengths[entry+2]-'0')*10 + int(ibanLengths[entry+3]-'0')
	remainder, end := 0, i+4
	for n := 4; n < length; n, end = n+1, end+1 {
		if n%4 == 0 {
			end += separatorLen(s, end)
		}
		if !is(s, end, alnum) {
			return 0
		}
		remainder = mod97(remainder, s[end])
	}
	for j := range 4 {
		remainder = mod97(remainder, s[i+j])
	}
	// Sixteen hex digits that start with "be" are a span id.
	if remainder != 1 || is(s, end, alnum) || end-i == 16 && s[i] == 'b' {
		return 0
	}
	return end
}

func mod97(remainder int, c byte) int {
	if c <= '9' {
		return (remainder*10 + int(c-'0')) % 97
	}
	return (remainder*100 + int(c&^0x20-'A') + 10) % 97
}
