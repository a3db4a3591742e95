// Package redact hides personal data and secrets in text and in users' JSON.
// Each find becomes [REDACTED:name], and redacting twice changes nothing more.
package redact

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// ruleSet has one bit for each built-in rule, in Builtin's order.
type ruleSet uint8

const (
	email ruleSet = 1 << iota
	ssn
	creditCard
	phone
	ipAddress
	iban
	token
)

// Builtin returns the names of the built-in rules.
func Builtin() []string {
	return []string{"email", "ssn", "credit_card", "phone", "ip_address", "iban", "token"}
}

const (
	// secretName is the name in the marker that replaces a literal.
	secretName   = "secret"
	maxNameBytes = 64
)

// Custom is a rule from configuration. It needs a Pattern, Keys or both.
type Custom struct {
	Name    string
	Pattern string   // RE2; each match is hidden
	Keys    []string // object keys whose whole value is hidden, in any case
}

type patternRule struct {
	name string
	re   *regexp.Regexp
}

type keyRule struct{ name, key string }

// Redactor applies a fixed set of rules. It is safe for concurrent use, and a
// nil *Redactor redacts nothing.
type Redactor struct {
	builtin  ruleSet
	patterns []patternRule
	keys     []keyRule
	literals []string
	names    map[string]bool // every name that a genuine marker may hold
}

// New returns a Redactor for the built-in and custom rules picked by names.
// Each of literals is always hidden, in its common encodings too. Custom rules
// are checked whether or not they are picked.
func New(names []string, custom []Custom, literals []string) (*Redactor, error) {
	r := &Redactor{names: map[string]bool{secretName: true}, literals: literalForms(literals)}
	known := Builtin()
	for i, name := range known {
		r.names[name] = true
		if slices.Contains(names, name) {
			r.builtin |= 1 << i
		}
	}
	var errs []error
	for _, c := range custom {
		if err := r.add(c, slices.Contains(names, c.Name)); err != nil {
			errs = append(errs, fmt.Errorf("redaction rule %q: %w", c.Name, err))
		}
		known = append(known, c.Name)
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			errs = append(errs, fmt.Errorf("unknown redaction rule %q; the rules are %s", name, strings.Join(known, ", ")))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Redactor) add(c Custom, picked bool) error {
	switch {
	case c.Name == "" || len(c.Name) > maxNameBytes || span(c.Name, 0, keyChar|dot) != len(c.Name):
		return fmt.Errorf("a name is 1 to %d letters, digits, '_', '-' or '.'", maxNameBytes)
	case r.names[c.Name]:
		return errors.New("the name is taken")
	case c.Pattern == "" && len(c.Keys) == 0:
		return errors.New("it needs a pattern or keys")
	case slices.ContainsFunc(c.Keys, func(k string) bool { return k == "" || strings.Contains(strings.ToUpper(k), markerOpen) }):
		return errors.New("a key cannot be empty or hold a redaction marker")
	}
	r.names[c.Name] = true
	if c.Pattern != "" {
		re, err := regexp.Compile(c.Pattern)
		if err != nil {
			return err
		}
		if picked {
			r.patterns = append(r.patterns, patternRule{c.Name, re})
		}
	}
	if picked {
		for _, key := range c.Keys {
			r.keys = append(r.keys, keyRule{c.Name, key})
		}
	}
	return nil
}

// String returns s with every find replaced. It does not allocate when there is none.
func (r *Redactor) String(s string) string {
	if r == nil {
		return s
	}
	s, _ = r.text(s, r.builtin)
	return s
}

// maxPasses keeps the work linear when each replacement uncovers another find.
const maxPasses = 6

// text repeats until nothing is found, since a marker makes a word boundary
// where there was none. Text that will not settle is hidden whole.
func (r *Redactor) text(s string, rules ruleSet) (string, int) {
	count := 0
	for pass := 1; ; pass++ {
		found := r.find(s, rules)
		if len(found) == 0 {
			return s, count
		}
		count += len(found)
		if pass == maxPasses {
			return marker(found[0].name), count
		}
		var b strings.Builder
		b.Grow(len(s))
		end := 0
		for _, m := range found {
			b.WriteString(s[end:m.start])
			b.WriteString(markerOpen)
			b.WriteString(m.name)
			b.WriteByte(']')
			end = m.end
		}
		b.WriteString(s[end:])
		s = b.String()
	}
}

type match struct {
	start, end int
	name       string
}

// find returns what to replace, in order and with overlaps merged.
func (r *Redactor) find(s string, rules ruleSet) []match {
	var found []match
	for _, literal := range r.literals {
		for at := 0; len(s)-at >= len(literal); {
			i := strings.Index(s[at:], literal)
			if i < 0 {
				break
			}
			at += i + len(literal)
			found = append(found, match{at - len(literal), at, secretName})
		}
	}
	if rules != 0 && len(s) >= len("::1") {
		sc := scanner{s: s, rules: rules, found: found}
		sc.scan()
		found = sc.found
	}
	for _, p := range r.patterns {
		for _, m := range p.re.FindAllStringIndex(s, -1) {
			if m[0] < m[1] {
				found = append(found, match{m[0], m[1], p.name})
			}
		}
	}
	if len(found) == 0 {
		return nil
	}
	found = r.spareMarkers(s, found)
	slices.SortStableFunc(found, func(a, b match) int { return cmp.Or(a.start-b.start, b.end-a.end) })
	merged := found[:0]
	for _, m := range found {
		if last := len(merged) - 1; last >= 0 && m.start < merged[last].end {
			merged[last].end = max(merged[last].end, m.end)
		} else {
			merged = append(merged, m)
		}
	}
	return merged
}
