package conf

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// Suggest returns the end of a message about an unknown name: the nearest
// known one, else all of them if they are few, else nothing.
func Suggest(name string, known []string) string {
	known = slices.Sorted(slices.Values(known))
	if best := nearest(name, known); best != "" {
		return fmt.Sprintf("; did you mean %q?", best)
	}
	if len(known) == 0 || len(known) > 24 {
		return ""
	}
	return "; expected one of: " + strings.Join(known, ", ")
}

func nearest(name string, known []string) string {
	if name == "" || len(name) > 200 {
		return ""
	}
	name = strings.ToLower(name)
	best, bestScore := "", math.MaxInt
	for _, k := range known {
		lower := strings.ToLower(k)
		score := math.MaxInt
		if slips := distance(name, lower); slips <= max(1, len(name)/3) {
			score = 2 * slips
		}
		if abbreviates(name, lower) || abbreviates(lower, name) {
			score = min(score, 3) // Likelier than two slips of the finger, but not than one.
		}
		if score < bestScore {
			best, bestScore = k, score
		}
	}
	return best
}

// abbreviates reports whether short is long with some of its words left out,
// as "L9.respond" is of "L9.assemble.respond".
func abbreviates(short, long string) bool {
	words := func(s string) []string {
		return strings.FieldsFunc(s, func(r rune) bool { return strings.ContainsRune("._-:/", r) })
	}
	want := words(short)
	if len(want) == 0 {
		return false
	}
	for _, w := range words(long) {
		if len(want) > 0 && w == want[0] {
			want = want[1:]
		}
	}
	return len(want) == 0
}

// distance counts insertions, deletions, substitutions and swaps of neighbours.
func distance(a, b string) int {
	before, prev, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		before, prev, row = prev, row, before
		row[0] = i
		for j := 1; j <= len(b); j++ {
			row[j] = 1 + min(prev[j], row[j-1], prev[j-1])
			if a[i-1] == b[j-1] {
				row[j] = prev[j-1]
			}
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], before[j-2]+1)
			}
		}
	}
	return row[len(b)]
}
