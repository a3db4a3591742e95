package redact

import "strings"

const pemBegin = "-----BEGIN "

func (sc *scanner) addToken(start, end int) {
	if end > start {
		sc.add(start, end, "token")
		sc.tokenEnd = end
	}
}

// token tries the credentials that start with the word s[i:end].
func (sc *scanner) token(i, end int) {
	s := sc.s
	switch word := s[i:end]; {
	case len(word) == 6 && strings.EqualFold(word, "bearer"), len(word) == 5 && strings.EqualFold(word, "basic"):
		sc.authorization(i, end)
	case strings.HasPrefix(word, "eyJ"):
		sc.jwt(i)
	case len(word) == 20 && (word[:4] == "AKIA" || word[:4] == "ASIA") && strings.ToUpper(word) == word:
		sc.addToken(i, end)
	case strings.HasPrefix(word, "AIza"):
		sc.apiKey(i, i+4, 35, keyChar)
	case is(s, end, joiner|dot) && len(word) <= 10:
		sc.prefixedKey(i, s[i:end+1])
	}
}

func (sc *scanner) prefixedKey(i int, prefix string) {
	body := i + len(prefix)
	switch prefix {
	case "sk-", "glpat-", "gsk_", "xai-", "whsec_", "shpat_":
		sc.apiKey(i, body, 20, keyChar)
	case "ghp_", "gho_", "ghu_", "ghs_", "ghr_", "npm_", "hf_":
		sc.apiKey(i, body, 30, alnum)
	case "xoxa-", "xoxb-", "xoxe-", "xoxp-", "xoxr-", "xoxs-", "xapp-":
		sc.apiKey(i, body, 10, keyChar)
	case "sk_", "rk_":
		if rest := sc.s[body:]; strings.HasPrefix(rest, "live_") || strings.HasPrefix(rest, "test_") {
			sc.apiKey(i, body+len("live_"), 10, alnum)
		}
	case "github_":
		if strings.HasPrefix(sc.s[body:], "pat_") {
			sc.apiKey(i, body+len("pat_"), 22, keyChar)
		}
	case "pypi-":
		sc.apiKey(i, body, 50, keyChar)
	case "SG.", "ya29.":
		sc.apiKey(i, body, 40, keyChar|dot)
	}
}

// apiKey accepts a body of at least length characters. One made of lower-case
// words, as in sk-learn-pipeline-example, is a name.
func (sc *scanner) apiKey(start, body, length int, chars class) {
	s := sc.s
	head := s[body:span(s[:min(len(s), body+64)], body, chars)]
	if len(head) >= length && (span(head, 0, alnum) >= length || !wordy(head)) {
		sc.addToken(start, span(s, body, chars))
	}
}

// wordy reports whether s reads as short lower-case words and their punctuation.
func wordy(s string) bool {
	run := 0
	for i := range len(s) {
		if run++; !is(s, i, alnum) {
			run = 0
		} else if s[i] < 'a' && (i > 0 || is(s, i, digit)) || run >= 20 {
			return false
		}
	}
	return true
}

// authorization hides what follows the scheme s[i:end]. Outside a header,
// "bearer" and "basic" are also English.
func (sc *scanner) authorization(i, end int) {
	s, start := sc.s, end
	for at(s, start) == ' ' || at(s, start) == '\t' {
		start++
	}
	if start == end {
		return
	}
	stop := span(s, start, keyChar|dot|base64Mark)
	for stop > start && s[stop-1] == '.' {
		stop--
	}
	value := s[start:stop]
	switch bearer := end-i == 6; {
	case labelled(s, i, "authorization"), bearer && len(value) >= 6 && !wordy(value), len(value) >= 8 && value[len(value)-1] == '=':
		sc.addToken(start, stop)
	}
}

// jwt reads a signed token's three parts, or an encrypted one's five.
func (sc *scanner) jwt(i int) {
	if i < sc.notJWTUntil {
		return
	}
	s, parts := sc.s, 1
	header := span(s, i, keyChar)
	end := header
	for parts < 5 && at(s, end) == '.' && (parts < 3 || is(s, end+1, keyChar)) {
		parts, end = parts+1, span(s, end+1, keyChar)
	}
	if parts >= 3 && header-i >= 10 {
		sc.addToken(i, end)
	} else {
		sc.notJWTUntil = header
	}
}

// urlPassword hides the password in the user:password@ that may be at i.
func (sc *scanner) urlPassword(i int) {
	colon, sign := 0, 0
	for ; i < len(sc.s) && sc.s[i] > ' ' && strings.IndexByte(`/?#"<>[],`, sc.s[i]) < 0; i++ {
		if sc.s[i] == ':' && colon == 0 {
			colon = i
		} else if sc.s[i] == '@' {
			sign = i
		}
	}
	if colon > 0 {
		sc.add(colon+1, sign, "token")
	}
}

// privateKeyEnd returns the end of the PEM private key at i, or 0. A key that
// was cut short is hidden to the end of the text.
func privateKeyEnd(s string, i int) int {
	body := i + len(pemBegin)
	label, _, closed := strings.Cut(s[body:min(len(s), body+48)], "-----")
	if !closed || !strings.Contains(label, "PRIVATE KEY") {
		return 0
	}
	if _, rest, ok := strings.Cut(s[body:], "-----END "); ok && strings.HasPrefix(rest, label) {
		return len(s) - len(strings.TrimPrefix(rest[len(label):], "-----"))
	}
	return len(s)
}
