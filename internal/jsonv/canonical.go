package jsonv

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"unicode/utf8"
)

// Append writes v in canonical form: no spaces, keys in byte order, numbers as
// they were written, and strings as encoding/json escapes them when it leaves
// HTML alone. Digests are taken over this form.
func Append(dst []byte, v any) []byte {
	switch v := v.(type) {
	case nil:
		return append(dst, "null"...)
	case bool:
		return strconv.AppendBool(dst, v)
	case string:
		return AppendString(dst, v)
	case json.Number:
		return append(dst, v...)
	case []any:
		dst = append(dst, '[')
		for i, e := range v {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = Append(dst, e)
		}
		return append(dst, ']')
	case map[string]any:
		var room [16]string
		keys := room[:0]
		for k := range v {
			keys = append(keys, k)
		}
		slices.Sort(keys)
		dst = append(dst, '{')
		for i, k := range keys {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = append(AppendString(dst, k), ':')
			dst = Append(dst, v[k])
		}
		return append(dst, '}')
	}
	// Values from outside come through Parse, From or Check, so this is a fault in the host.
	panic(fmt.Sprintf("jsonv: %T is not a JSON value", v))
}

// AppendString writes s as a JSON string.
func AppendString(dst []byte, s string) []byte {
	dst = append(dst, '"')
	plain := 0
	for i := 0; i < len(s); {
		c := s[i]
		if c >= ' ' && c < utf8.RuneSelf && c != '"' && c != '\\' {
			i++
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		if size > 1 && r != '\u2028' && r != '\u2029' {
			i += size
			continue
		}
		dst = append(dst, s[plain:i]...)
		switch r {
		case '"', '\\':
			dst = append(dst, '\\', c)
		case '\b':
			dst = append(dst, `\b`...)
		case '\f':
			dst = append(dst, `\f`...)
		case '\n':
			dst = append(dst, `\n`...)
		case '\r':
			dst = append(dst, `\r`...)
		case '\t':
			dst = append(dst, `\t`...)
		case utf8.RuneError:
			// Written as itself, so that reading and writing again gives the same bytes.
			dst = utf8.AppendRune(dst, r)
		default:
			dst = hex.AppendEncode(append(dst, `\u`...), []byte{byte(r >> 8), byte(r)})
		}
		i += size
		plain = i
	}
	return append(append(dst, s[plain:]...), '"')
}

var scratch = sync.Pool{New: func() any { return new([]byte) }}

// Sum is the SHA-256 of v's canonical form.
func Sum(v any) [sha256.Size]byte {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	*buf = Append((*buf)[:0], v)
	return sha256.Sum256(*buf)
}

// Digest is Sum in the form "sha256:HEX".
func Digest(v any) string { return Label(Sum(v)) }

// DigestBytes is the "sha256:HEX" of data.
func DigestBytes(data []byte) string { return Label(sha256.Sum256(data)) }

// Label writes a hash as "sha256:HEX".
func Label(sum [sha256.Size]byte) string {
	var room [7 + 2*sha256.Size]byte
	return string(hex.AppendEncode(append(room[:0], "sha256:"...), sum[:]))
}
