package search

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// BM25's usual constants: how soon repeats stop counting, and how much length does.
const (
	k1 = 1.2
	b  = 0.75
)

// rank scores files by BM25, with statistics from these views alone.
func rank(views []*view, stems []string, limit, excerptBytes int) []Hit {
	type candidate struct {
		source string
		entry
		score float64
	}
	var candidates []candidate
	var files, totalWords float64
	weights := make([]float64, len(stems))
	for _, v := range views {
		for _, e := range v.entries {
			files++
			totalWords += float64(e.doc.length)
			matched := false
			for i, stem := range stems {
				if len(e.doc.stems[stem]) > 0 {
					weights[i]++
					matched = true
				}
			}
			if matched {
				candidates = append(candidates, candidate{source: v.source, entry: e})
			}
		}
	}
	// The 1+ keeps a word useful in a small folder where most files hold it.
	for i, holders := range weights {
		weights[i] = math.Log(1 + (files-holders+0.5)/(holders+0.5))
	}
	for n := range candidates {
		c := &candidates[n]
		damping := k1 * (1 - b + b*float64(c.doc.length)*files/totalWords)
		for i, stem := range stems {
			count := float64(len(c.doc.stems[stem]))
			c.score += weights[i] * count * (k1 + 1) / (count + damping)
		}
	}
	slices.SortFunc(candidates, func(x, y candidate) int {
		if x.score != y.score {
			return cmp.Compare(y.score, x.score)
		}
		return cmp.Or(cmp.Compare(x.source, y.source), cmp.Compare(x.path, y.path))
	})
	var hits []Hit
	for _, c := range candidates[:min(limit, len(candidates))] {
		from, to := c.doc.bestPassage(stems, weights, excerptBytes)
		from, to = widen(c.doc.text, from, to, excerptBytes)
		hits = append(hits, Hit{
			Source: c.source, Path: c.path, Digest: c.doc.digest, Score: c.score,
			Line: 1 + strings.Count(c.doc.text[:from], "\n"), Excerpt: strings.Clone(c.doc.text[from:to]),
			Before: strings.Clone(c.doc.text[max(0, from-surroundBytes):from]),
			After:  strings.Clone(c.doc.text[to:min(len(c.doc.text), to+surroundBytes)]),
		})
	}
	return hits
}

// bestPassage returns the first stretch of at most size bytes whose matches
// weigh most. Different words count for more than one word repeated.
func (d *document) bestPassage(stems []string, weights []float64, size int) (from, to int) {
	type place struct{ offset, stem int }
	var places []place
	for i, stem := range stems {
		for _, offset := range d.stems[stem] {
			places = append(places, place{int(offset), i})
		}
	}
	slices.SortFunc(places, func(x, y place) int { return x.offset - y.offset })
	// Whole numbers, so that a running sum does not drift and ties stay ties.
	gain := func(stem, nth int) int64 { return int64(weights[stem]*1e9) >> min(2*(nth-1), 62) }
	counts := make([]int, len(stems))
	var score int64
	best, first := int64(-1), 0
	for last, p := range places {
		counts[p.stem]++
		score += gain(p.stem, counts[p.stem])
		end, _ := wordEnd(d.text, p.offset)
		for ; first < last && end-places[first].offset > size; first++ {
			stem := places[first].stem
			score -= gain(stem, counts[stem])
			counts[stem]--
		}
		if score > best {
			best, from, to = score, places[first].offset, end
		}
	}
	return from, to
}

// widen adds context to text[from:to] up to size bytes. It prefers to start at
// a line and to end at one, then at a space, and never splits a character.
func widen(text string, from, to, size int) (start, end int) {
	to = min(to, from+size)
	spare := size - (to - from)
	start = max(0, from-spare/2)
	if line := strings.LastIndexByte(text[:from], '\n') + 1; from-line <= spare/2 || lineFits(text, line, to, size) {
		start = line
	} else if i := strings.IndexByte(text[start:from], ' '); i >= 0 {
		start += i
	}
	for start < from && (!utf8.RuneStart(text[start]) || text[start] == ' ' || text[start] == '\t') {
		start++
	}
	if end = min(len(text), start+size); end < len(text) {
		if i := strings.LastIndexByte(text[to:end+1], '\n'); i >= 0 {
			end = to + i
		} else if i := strings.LastIndexByte(text[to:end+1], ' '); i >= 0 {
			end = to + i
		}
		for !utf8.RuneStart(text[end]) {
			end--
		}
	}
	return start, start + len(strings.TrimRightFunc(text[start:end], unicode.IsSpace))
}

// lineFits reports whether text from start to the end of the line holding to fits in size bytes.
func lineFits(text string, start, to, size int) bool {
	rest, _, _ := strings.Cut(text[to:], "\n")
	return to+len(rest)-start <= size
}

// surroundBytes is enough to hold the rest of a private key.
const surroundBytes = 4096
