// Package jsontest makes random JSON values for property tests.
package jsontest

import (
	"encoding/json"
	"math/rand/v2"
	"strings"
)

var (
	pieces  = []string{"a", "b", "k", "", " ", ".", "\"", "\\", "\n", "\x00", "\x7f", "<&>", "é", "\u2028", "\uFFFD", "😀", ":", "{", "42", "null"}
	numbers = []string{"0", "-0", "7", "-12", "1.50", "1e-9", "1E400", "9007199254740993", "18446744073709551615"}
)

// String returns a short string of awkward characters.
func String(r *rand.Rand) string {
	var b strings.Builder
	for range r.IntN(3) + 1 {
		b.WriteString(pieces[r.IntN(len(pieces))])
	}
	return b.String()
}

// Object returns an object that nests at most depth levels below itself. Keys often repeat between calls.
func Object(r *rand.Rand, depth int) map[string]any {
	object := map[string]any{}
	for range r.IntN(4) {
		key := pieces[r.IntN(3)]
		if r.IntN(3) == 0 {
			key = String(r)
		}
		object[key] = Value(r, depth)
	}
	return object
}

// Value returns any JSON value that nests at most depth levels.
func Value(r *rand.Rand, depth int) any {
	switch kind := r.IntN(4 + 3*min(depth, 1)); kind {
	case 0:
		return nil
	case 1:
		return r.IntN(2) == 0
	case 2:
		return String(r)
	case 3:
		return json.Number(numbers[r.IntN(len(numbers))])
	case 4:
		items := make([]any, r.IntN(4))
		for i := range items {
			items[i] = Value(r, depth-1)
		}
		return items
	}
	return Object(r, depth-1)
}
