package redact

import "strings"

// ipv4End returns the end of the dotted quad at i, or 0.
func ipv4End(s string, i int) int {
	for part := 1; ; part++ {
		end := span(s[:min(len(s), i+4)], i, digit)
		if n := end - i; n == 0 || n > 3 || n == 3 && s[i:end] > "255" {
			return 0
		}
		if part == 4 {
			if is(s, end, alnum) || at(s, end) == '.' && is(s, end+1, digit) {
				return 0
			}
			return end
		}
		if at(s, end) != '.' {
			return 0
		}
		i = end + 1
	}
}

// isVersion reports whether its surroundings make the dotted number s[i:end] a
// version. With nothing to go by, four small numbers are taken for an address.
func isVersion(s string, i, end int) bool {
	product := at(s, i-1) == '/' && is(s, i-2, letter) && strings.HasSuffix(s[i:end], ".0.0")
	return product || labelled(s, i, "version") || at(s, end) == '.' && is(s, end+1, digit)
}

// ipv6End returns the end of the address at i, or 0. It wants one group of three
// or more digits, which spares times, fingerprints and slices such as [1::2].
func ipv6End(s string, i int) int {
	if end := shaped(s, i, "::1"); end > 0 && at(s, end) != ':' && at(s, end) != '.' && (at(s, i-1) != '[' || !is(s, i-2, alnum)) {
		return end
	}
	var groups int
	var elided, long, numeric bool
	end := i
	for groups < 8 {
		next := end
		switch {
		case !elided && strings.HasPrefix(s[end:], "::"):
			elided, end = true, end+2
			next = end
		case groups > 0 && at(s, end) == ':':
			next++
		case groups > 0:
			next = len(s)
		}
		if quad := ipv4End(s, next); quad > 0 && groups > 0 {
			groups, end, numeric = groups+2, quad, true
			break
		}
		stop := span(s[:min(len(s), next+5)], next, hexDigit)
		if stop == next || stop-next > 4 || is(s, stop, alnum) {
			break
		}
		long = long || stop-next >= 3
		numeric = numeric || span(s, next, hexLetter) < stop
		groups, end = groups+1, stop
	}
	if !long || !numeric || is(s, end, alnum) || groups < 2 || !elided && groups != 8 {
		return 0
	}
	return end
}
