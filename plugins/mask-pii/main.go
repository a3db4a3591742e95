// Mask-pii is an example layer. It masks personal data anywhere in the task's
// input, so that later layers and tools never see it.
package main

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/lamina-run/lamina/sdk"
)

var plugin = &sdk.Plugin{Name: "mask-pii", Version: "1.0.0", Layer: sdk.NewLayer(mask)}

func init() { sdk.Serve(plugin) }

func main() {}

type config struct {
	Kinds []string `json:"kinds,omitempty" enum:"email,phone,ssn,credit_card" minItems:"1" description:"What to mask; by default all four"`
}

func mask(l *sdk.LayerCall, cfg config) error {
	m := masker{kinds: cfg.Kinds}
	masked := m.value(l.Get("C2.input"))
	if m.total == 0 {
		l.Decide("PII_NONE", "found no personal data")
		return nil
	}
	var counts []string
	for i, d := range detectors {
		if m.counts[i] > 0 {
			counts = append(counts, strconv.Itoa(m.counts[i])+" "+d.kind)
		}
	}
	l.Set("C2.input", masked)
	l.Decide("PII_MASKED", "masked %s", strings.Join(counts, ", "))
	return nil
}

type masker struct {
	kinds  []string
	counts [len(detectors)]int
	total  int
}

// value masks v in place where it can, and returns it.
func (m *masker) value(v any) any {
	switch t := v.(type) {
	case string:
		return m.text(t)
	case json.Number:
		// A card number is one even when it was sent without quotes.
		if whole := !strings.ContainsAny(string(t), "-.eE"); whole {
			if masked := m.text(string(t)); masked != string(t) {
				return masked
			}
		}
	case []any:
		for i := range t {
			t[i] = m.value(t[i])
		}
	case map[string]any:
		m.object(t)
	}
	return v
}

func (m *masker) object(object map[string]any) {
	var renamed map[string]string
	for key, v := range object {
		object[key] = m.value(v)
		if masked := m.text(key); masked != key {
			if renamed == nil {
				renamed = map[string]string{}
			}
			renamed[key] = masked
		}
	}
	if renamed == nil {
		return
	}
	// Keys that mask to the same text are numbered, so that no value is lost.
	used := map[string]int{}
	for _, key := range slices.Sorted(maps.Keys(renamed)) {
		base := renamed[key]
		name := base
		for _, taken := object[name]; taken; _, taken = object[name] {
			used[base]++
			name = base + "#" + strconv.Itoa(used[base]+1)
		}
		object[name] = object[key]
		delete(object, key)
	}
}

func (m *masker) text(s string) string {
	for i, d := range detectors {
		if m.kinds != nil && !slices.Contains(m.kinds, d.kind) {
			continue
		}
		var out strings.Builder
		done := 0
		for start, end := d.find(s, 0); end > 0; start, end = d.find(s, end) {
			out.WriteString(s[done:start])
			out.WriteString("[" + d.kind + "]")
			done = end
			m.counts[i]++
			m.total++
		}
		if done > 0 {
			s = out.String() + s[done:]
		}
	}
	return s
}
