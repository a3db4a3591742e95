package conformance_test

import (
	"encoding/json"
	"math/rand/v2"
	"strconv"
	"strings"
)

type object = map[string]any

// Pieces of text that each mean something to one of the codec's rules.
var pieces = []string{
	"", " ", "_", "%", "%41", `"`, `"n`, `\`, "@>:{}[]|$,~", "true", "false", "null", "~", "0", "42", "007", "-", "-1.5", "1e9", ".", "n", "a", "Z",
	"_x_", "_x_41", "\x00", "\n", "\t", "\x7f", "é", "€", "\u2028", "\ufeff", "\uffff", "\ue000", "😀", "\U0010ffff", "/", "mid",
}

var numbers = []string{
	"0", "-0", "0.0", "1.50", "0.000001", "0.0000001", "1e-9", "1E+400", "-2.5e3", "9007199254740993",
	"9223372036854775807", "-9223372036854775808", "18446744073709551615", "123456789012345678901234567890.5",
}

func randomText(r *rand.Rand) string {
	var text strings.Builder
	for range r.IntN(4) {
		if text.WriteString(pieces[r.IntN(len(pieces))]); r.IntN(8) == 0 {
			text.WriteRune(r.Int32N(0x11000))
		}
	}
	return text.String()
}

func randomValue(r *rand.Rand, depth int) any {
	switch kind := r.IntN(5 + min(depth, 1)*3); kind {
	case 0:
		return []any{nil, true, false}[r.IntN(3)]
	case 1:
		return json.Number(numbers[r.IntN(len(numbers))])
	case 2:
		return json.Number(strconv.FormatInt(int64(r.Uint64())>>r.IntN(64), 10))
	case 3, 4:
		return randomText(r)
	case 5:
		list := []any{}
		for range r.IntN(5) {
			list = append(list, randomValue(r, depth-1))
		}
		return list
	}
	members := object{}
	for range r.IntN(6) {
		members[randomText(r)] = randomValue(r, depth-1)
	}
	return members
}
