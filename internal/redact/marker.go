package redact

import (
	"sort"
	"strings"
)

const markerOpen = "[REDACTED:"

// maxOrdinalDigits bounds the #n that tells colliding keys apart, so that a
// forged marker has no room for an SSN or a card.
const maxOrdinalDigits = 7

func marker(name string) string { return markerOpen + name + "]" }

// markerLen returns the length of the marker that s starts with, or 0. Only a
// rule's name makes a marker: anything else in the brackets is ordinary text.
func (r *Redactor) markerLen(s string) int {
	if !strings.HasPrefix(s, markerOpen) {
		return 0
	}
	end := span(s, len(markerOpen), keyChar|dot)
	if !r.names[s[len(markerOpen):end]] {
		return 0
	}
	if at(s, end) == '#' {
		digits := span(s, end+1, digit) - (end + 1)
		if digits == 0 || digits > maxOrdinalDigits {
			return 0
		}
		end += 1 + digits
	}
	if at(s, end) != ']' {
		return 0
	}
	return end + 1
}

func (r *Redactor) markers(s string) (found []match) {
	for from := 0; ; {
		i := strings.Index(s[from:], markerOpen)
		if i < 0 {
			return found
		}
		from += i
		n := r.markerLen(s[from:])
		if n > 0 {
			found = append(found, match{start: from, end: from + n})
		}
		from += max(n, 1)
	}
}

// spareMarkers drops the finds that lie within a marker, and widens those that
// cut into one, so that no marker is left in pieces.
func (r *Redactor) spareMarkers(s string, found []match) []match {
	markers := r.markers(s)
	around := func(i int) (match, bool) {
		n := sort.Search(len(markers), func(n int) bool { return markers[n].end > i })
		if n == len(markers) || markers[n].start > i {
			return match{}, false
		}
		return markers[n], true
	}
	kept := found[:0]
	for _, m := range found {
		if first, ok := around(m.start); ok {
			if m.end <= first.end {
				continue
			}
			m.start = first.start
		}
		if last, ok := around(m.end - 1); ok {
			m.end = last.end
		}
		kept = append(kept, m)
	}
	return kept
}
