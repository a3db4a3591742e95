package search

import (
	"iter"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// maxWordBytes admits a SHA-512 digest and leaves out encoded blobs.
const maxWordBytes = 128

// words yields each word's offset and its folded form. Chinese and Japanese
// put no spaces between words, so each of their characters counts as one.
func words(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for i := 0; i < len(text); {
			end, isWord := wordEnd(text, i)
			if isWord && end-i <= maxWordBytes && !yield(i, fold(text[i:end])) {
				return
			}
			i = end
		}
	}
}

// wordEnd returns the end of the word at start, or else of the character there.
func wordEnd(text string, start int) (end int, isWord bool) {
	for end = start; end < len(text); {
		r, n := utf8.DecodeRuneInString(text[end:])
		inWord := unicode.IsLetter(r) || unicode.IsDigit(r) || end > start && r >= 0x300 && unicode.IsMark(r)
		if !inWord || r >= 0x2E80 && unicode.In(r, unicode.Han, unicode.Hiragana, unicode.Katakana) {
			if end == start {
				return end + n, inWord
			}
			break
		}
		end += n
	}
	return end, true
}

// fold drops case and accents, so that Café finds cafe.
func fold(word string) string {
	if !strings.ContainsFunc(word, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(word)
	}
	return strings.Map(func(r rune) rune {
		if r >= 0x300 && r <= 0x36F {
			return -1
		}
		return unicode.ToLower(unicode.ToUpper(r))
	}, norm.NFKD.String(word))
}

// queryWords returns text's first MaxTerms distinct words, sorted. Since any one
// word makes a hit, words such as "the" count only when there are no others.
func queryWords(text string) []string {
	var kept, common []string
	for _, word := range words(text[:min(len(text), maxTextBytes)]) {
		list := &kept
		if isCommon(word) {
			list = &common
		}
		if !slices.Contains(*list, word) {
			*list = append(*list, word)
		}
		if len(kept) == MaxTerms {
			break
		}
	}
	if len(kept) == 0 {
		kept = common
	}
	slices.Sort(kept)
	return kept
}

func isCommon(word string) bool {
	switch word {
	case "a", "an", "and", "are", "as", "at", "be", "by", "do", "does", "for", "from", "how", "i", "in", "is", "it", "my",
		"of", "on", "or", "our", "s", "that", "the", "this", "to", "was", "we", "what", "when", "where", "which", "with":
		return true
	}
	return false
}
