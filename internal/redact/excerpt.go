package redact

import "strings"

// Excerpt redacts text that was cut from between before and after. A find that
// lies across either cut is replaced too, though the part inside is no find by itself.
func (r *Redactor) Excerpt(before, text, after string) string {
	plain := before + text + after
	whole := r.String(plain)
	if whole == plain {
		return text
	}
	// What the surroundings come to by themselves is taken off again, as far as it is the same.
	before, after = r.String(before), r.String(after)
	for len(before) > 0 && len(whole) > 0 && whole[0] == before[0] {
		whole, before = whole[1:], before[1:]
	}
	for len(after) > 0 && len(whole) > 0 && whole[len(whole)-1] == after[len(after)-1] {
		whole, after = whole[:len(whole)-1], after[:len(after)-1]
	}
	return strings.ToValidUTF8(whole, "")
}
