package redact

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
)

// minFragment is the shortest piece of base64 that is unlikely to occur by chance.
const minFragment = 8

// literalForms returns each secret in the forms that it commonly travels in.
func literalForms(literals []string) []string {
	var forms []string
	for _, literal := range literals {
		// A secret read from a file often ends in a newline that its user drops.
		if trimmed := strings.TrimSpace(literal); trimmed != "" {
			forms = appendForms(appendForms(forms, literal), trimmed)
		}
	}
	slices.Sort(forms)
	return slices.Compact(forms)
}

func appendForms(forms []string, secret string) []string {
	raw := []byte(secret)
	hexed, query := hex.EncodeToString(raw), url.QueryEscape(secret)
	forms = append(forms, secret, hexed, strings.ToUpper(hexed))
	for _, escaped := range []string{query, strings.ReplaceAll(query, "+", "%20"), url.PathEscape(secret)} {
		forms = append(forms, escaped, lowerEscapes(escaped))
	}
	for _, html := range []bool{true, false} {
		var quoted strings.Builder
		enc := json.NewEncoder(&quoted)
		enc.SetEscapeHTML(html)
		if enc.Encode(secret) == nil {
			text := quoted.String()[1 : quoted.Len()-len("\"\n")]
			forms = append(forms, text, strings.ReplaceAll(text, "/", `\/`))
		}
	}
	for _, enc := range []*base64.Encoding{base64.StdEncoding, base64.URLEncoding} {
		whole := enc.EncodeToString(raw)
		forms = append(forms, whole, strings.TrimRight(whole, "="))
		// Inside a longer value, such as user:secret, it starts at one of three
		// offsets. The characters at its ends depend on its neighbours too.
		for shift := range 3 {
			text := enc.EncodeToString(append(make([]byte, shift), raw...))
			if from, to := (shift*8+5)/6, (shift+len(raw))*8/6; to-from >= minFragment {
				forms = append(forms, text[from:to])
			}
		}
	}
	return forms
}

func lowerEscapes(escaped string) string {
	b := []byte(escaped)
	for i := range b {
		if b[i] == '%' {
			copy(b[i+1:], strings.ToLower(escaped[i+1:i+3]))
		}
	}
	return string(b)
}
