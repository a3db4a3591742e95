package accp_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

// A rule gives every position at which a match that starts at i can end. The
// rules below are the draft's ABNF line by line, and share nothing with the codec.
type rule func(s string, i int) []int

func lit(text string) rule {
	return func(s string, i int) []int {
		if strings.HasPrefix(s[i:], text) {
			return []int{i + len(text)}
		}
		return nil
	}
}

func char(ok func(byte) bool) rule {
	return func(s string, i int) []int {
		if i < len(s) && ok(s[i]) {
			return []int{i + 1}
		}
		return nil
	}
}

func distinct(ends []int) []int {
	slices.Sort(ends)
	return slices.Compact(ends)
}

func advance(r rule, s string, starts []int) (ends []int) {
	for _, i := range starts {
		ends = append(ends, r(s, i)...)
	}
	return distinct(ends)
}

func seq(rules ...rule) rule {
	return func(s string, i int) []int {
		ends := []int{i}
		for _, r := range rules {
			ends = advance(r, s, ends)
		}
		return ends
	}
}

func alt(rules ...rule) rule {
	return func(s string, i int) (ends []int) {
		for _, r := range rules {
			ends = append(ends, r(s, i)...)
		}
		return distinct(ends)
	}
}

func star(r rule) rule {
	return func(s string, i int) (ends []int) {
		for next := []int{i}; len(next) > 0; next = advance(r, s, next) {
			ends = append(ends, next...)
		}
		return distinct(ends)
	}
}

func opt(r rule) rule  { return alt(lit(""), r) }
func plus(r rule) rule { return seq(r, star(r)) }

func inGrammar(text string) bool {
	var value rule
	anyValue := func(s string, i int) []int { return value(s, i) }
	isDelimiter := func(c byte) bool { return strings.IndexByte("@>:{}[]|$,~\\", c) >= 0 }
	var (
		alpha     = char(func(c byte) bool { return 0x41 <= c && c <= 0x5A || 0x61 <= c && c <= 0x7A })
		digit     = char(func(c byte) bool { return 0x30 <= c && c <= 0x39 })
		safeChar  = char(func(c byte) bool { return 0x21 <= c && c <= 0x7E && !isDelimiter(c) })
		agentID   = plus(alt(alpha, digit, lit("-"), lit("_")))
		intent    = plus(alpha)
		operation = plus(alt(alpha, digit, lit("_")))
		key       = plus(alt(alpha, digit, lit("_")))
		refKey    = plus(alt(alpha, digit, lit("_"), lit(".")))
		boolean   = alt(lit("true"), lit("false"))
		integer   = seq(opt(lit("-")), plus(digit))
		decimal   = seq(opt(lit("-")), plus(digit), lit("."), plus(digit))
		str       = plus(alt(safeChar, seq(lit("\\"), char(isDelimiter))))
		param     = seq(key, lit(":"), anyValue)
		array     = seq(lit("["), opt(seq(anyValue, star(seq(lit(","), anyValue)))), lit("]"))
		mapping   = seq(lit("{"), opt(seq(param, star(seq(lit(","), param)))), lit("}"))
		header    = seq(lit("@"), agentID, lit(">"), intent)
		body      = seq(lit(":"), operation, lit("{"), opt(seq(param, star(seq(lit("|"), param)))), lit("}"))
		metadata  = seq(lit("["), param, star(seq(lit(","), param)), lit("]"))
	)
	value = alt(boolean, integer, decimal, str, array, mapping, seq(lit("$"), refKey), lit("~"))
	return slices.Contains(seq(header, body, opt(metadata))(text, 0), len(text))
}

func TestRecogniserTellsGoodFramesFromBad(t *testing.T) {
	for text, want := range map[string]bool{
		`@a>req:x{}`: true,
		`@a>req:x{k:[1,{b:~},$r.s]|m:a\:b}[seq:1]`: true,
		`@a>req:x{k:a b}`:                          false,
		`@a>req:x{k:}`:                             false,
		`@a>req:x{k:é}`:                            false,
		`@a>req:x{k:@b}`:                           false,
		`@a>req:x{k:a\b}`:                          false,
		`@a>req:x{a.b:1}`:                          false,
		`@a>req:x{k:[1,]}`:                         false,
		`@a>req:x{k:1}[]`:                          false,
		`@a>req:x{k:1,j:2}`:                        false,
	} {
		assert.Equal(t, want, inGrammar(text), text)
	}
}
