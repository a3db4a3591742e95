package plugintest

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
)

// strictness says whether an object may have members that were not asked for. An array never may.
type strictness bool

const (
	exactly strictness = true
	atLeast strictness = false
)

const (
	maxDifferences = 20
	maxShownBytes  = 300
)

// differences gathers the places at which two values part, as lines for a person.
type differences struct {
	lines []string
	count int
}

func (d *differences) add(path, want, got string) {
	if d.count++; d.count <= maxDifferences {
		d.lines = append(d.lines, textfile.Clip(path, maxShownBytes), "  - want "+want, "  + got  "+textfile.Clip(got, 4*maxShownBytes))
	}
}

func (d *differences) finish() []string {
	if d.count > maxDifferences {
		return append(d.lines, fmt.Sprintf("and %d more differences", d.count-maxDifferences))
	}
	return d.lines
}

// absent stands for a member that an object does not have.
type absent struct{}

func show(v any) string {
	if _, ok := v.(absent); ok {
		return "nothing"
	}
	return textfile.Clip(string(jsonv.Append(nil, v)), maxShownBytes)
}

func member(object map[string]any, key string) any {
	if v, ok := object[key]; ok {
		return v
	}
	return absent{}
}

func (d *differences) compare(path string, want, got any, strict strictness) {
	switch want := want.(type) {
	case map[string]any:
		if got, ok := got.(map[string]any); ok {
			keys := want
			if strict {
				keys = map[string]any{}
				maps.Copy(keys, got)
				maps.Copy(keys, want)
			}
			for _, key := range config.Names(keys) {
				d.compare(path+"."+key, member(want, key), member(got, key), strict)
			}
			return
		}
	case []any:
		if got, ok := got.([]any); ok && len(got) == len(want) {
			for i := range want {
				d.compare(path+"."+strconv.Itoa(i), want[i], got[i], strict)
			}
			return
		} else if ok {
			path += fmt.Sprintf(" (%d items, not %d)", len(got), len(want))
		}
	case json.Number:
		if got, ok := got.(json.Number); ok && sameNumber(want, got) {
			return
		}
	case string:
		if got, ok := got.(string); ok && got != want {
			d.text(path, want, got)
			return
		} else if ok {
			return
		}
	default:
		if want == got {
			return
		}
	}
	d.add(path, show(want), show(got))
}

// text shows two long strings from a little before where they part.
func (d *differences) text(path, want, got string) {
	same := 0
	for same < min(len(want), len(got)) && want[same] == got[same] {
		same++
	}
	if from := same - maxShownBytes/10; same > maxShownBytes/3 {
		for !utf8.RuneStart(want[from]) {
			from--
		}
		path, want, got = fmt.Sprintf("%s (from byte %d)", path, from), want[from:], got[from:]
	}
	d.add(path, show(want), show(got))
}

// list compares what happened with n wanted items, each of which says only what matters of one.
func (d *differences) list(path string, n int, got []any, want func(i int) any) {
	if len(got) != n {
		d.add(path, strconv.Itoa(n), fmt.Sprintf("%d: %s", len(got), jsonv.Append(nil, append([]any{}, got...))))
		return
	}
	for i := range got {
		d.compare(path+"."+strconv.Itoa(i), want(i), got[i], atLeast)
	}
}

// sameNumber compares values and not spellings, without rounding: 1.0 is 1.
func sameNumber(a, b json.Number) bool {
	return a == b || scientific(string(a)) == scientific(string(b))
}

func scientific(number string) string {
	mantissa, power, _ := strings.Cut(strings.ToLower(number), "e")
	unsigned, negative := strings.CutPrefix(mantissa, "-")
	whole, fraction, _ := strings.Cut(unsigned, ".")
	digits := strings.TrimRight(whole+fraction, "0")
	exponent, ok := new(big.Int).SetString(textfile.Clip(power, 100), 10)
	switch {
	case digits == "":
		return "0"
	case power == "":
		exponent = new(big.Int)
	case !ok:
		return number
	}
	return fmt.Sprint(negative, strings.TrimLeft(digits, "0"), "e", exponent.Add(exponent, big.NewInt(int64(len(whole)-len(digits)))))
}

func contains(want, got any) bool {
	var d differences
	d.compare("", want, got, atLeast)
	return d.count == 0
}

// follow returns the value at a path that may index arrays, or null.
func follow(v any, path []string) any {
	for _, key := range path {
		list, _ := v.([]any)
		if i, err := strconv.Atoi(key); err == nil && i >= 0 && i < len(list) {
			v = list[i]
		} else {
			v, _ = jsonv.Get(v, key)
		}
	}
	return v
}
