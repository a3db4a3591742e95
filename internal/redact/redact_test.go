package redact

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func build(t testing.TB, custom []Custom, literals ...string) *Redactor {
	t.Helper()
	names := Builtin()
	for _, c := range custom {
		names = append(names, c.Name)
	}
	r, err := New(names, custom, literals)
	require.NoError(t, err)
	return r
}

// samples are built in pieces where a secret scanner would take them for real.
func samples() map[string][]string {
	body := strings.Repeat("aB3d", 9)
	return map[string][]string{
		"email": {"a@b.co", "first.last+tag@mail.example.org", "o'neil@example.ie", "josé@exämple.de", "a%40example.com", "1@163.com", "x@example.xn--p1ai"},
		"ssn":   {"123-45-6789", "123 45 6789", "987\u201165\u20114321"},
		"credit_card": {"4111111111111111", "4111 1111 1111 1111", "5500-0000-0000-0004", "3782 822463 10005", "378282246310005",
			"30569309025904", "6011111111111117", "2223003122003222", "4222222222222", "4111\u00a01111\u00a01111\u00a01111"},
		"phone": {"+14155550123", "+1 (415) 555-0123", "+44 20 7946 0958", "+44 (0)20 7946 0958", "+33.1.99.00.12.34", "(415) 555-0123",
			"415-555-0123", "415.555.0123", "1-800-555-0199", "020 7946 0958", "07700 900123", "01 99 00 12 34"},
		"ip_address": {"192.0.2.1", "255.255.255.255", "2001:db8::1", "2001:db8::", "fe80::1", "::1", "::ffff:192.0.2.1", "2001:0db8:0:0:0:ff00:42:8329"},
		"iban":       {"GB82WEST12345698765432", "GB82 WEST 1234 5698 7654 32", "DE89370400440532013000", "de89 3704 0044 0532 0130 00", "NO9386011117947"},
		"token": {"eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0.c2ln-_", "eyJhbGciOiJub25lIn0.eyJzdWIiOiIxIn0.", "AKIA" + "IOSFODNN7EXAMPLE", "ghp_" + body,
			"github_pat_" + body, "sk-" + body, "sk-proj-" + body, "sk_live_" + body, "xoxb-" + "1234-5678-abcd", "AIza" + body[:35], "glpat-" + body[:20],
			pemBegin + "RSA PRIVATE KEY-----\nMIIE\nabc=\n-----END RSA PRIVATE KEY-----"},
	}
}

func TestEachRuleHidesItsKindAndOnlyWhenPicked(t *testing.T) {
	all, none := build(t, nil), &Redactor{}
	require.Len(t, samples(), len(Builtin()))
	for name, texts := range samples() {
		alone, err := New([]string{name}, nil, nil)
		require.NoError(t, err)
		for _, text := range texts {
			for _, around := range [][2]string{{"", ""}, {"see ", ", then"}, {`{"k":"`, `"}`}, {"é=(", ")."}, {"x:\n", "\ny"}} {
				in, want := around[0]+text+around[1], around[0]+marker(name)+around[1]
				assert.Equal(t, want, all.String(in), in)
				assert.Equal(t, want, alone.String(in), in)
				assert.Equal(t, in, none.String(in))
			}
		}
	}
}

func TestFindsInContext(t *testing.T) {
	r := build(t, nil)
	for in, want := range map[string]string{
		"write to a@b.co.":                        "write to [REDACTED:email].",
		"'a@b.co',c@d.org":                        "'[REDACTED:email]',[REDACTED:email]",
		"4111 1111 1111 1111 123":                 "[REDACTED:credit_card] 123",
		"order 2024 4111 1111 1111 1111":          "order 2024 [REDACTED:credit_card]",
		"card_4111111111111111.0":                 "card_[REDACTED:credit_card].0",
		`line\n123-45-6789`:                       `line\n[REDACTED:ssn]`,
		"q=my%20123-45-6789":                      "q=my%20[REDACTED:ssn]",
		"SSN: 123456789":                          "SSN: [REDACTED:ssn]",
		"http://192.0.2.1:80/x":                   "http://[REDACTED:ip_address]:80/x",
		"root@192.0.2.1 [2001:db8::1]:443":        "root@[REDACTED:ip_address] [[REDACTED:ip_address]]:443",
		"Authorization: Bearer abc":               "Authorization: Bearer [REDACTED:token]",
		"authorization: basic dXNlcjpwYXNz":       "authorization: basic [REDACTED:token]",
		"send Bearer mF_9.B5f-4.1JqM.":            "send Bearer [REDACTED:token].",
		"postgres://app:hunter2@db/main":          "postgres://app:[REDACTED:token]@db/main",
		"k " + pemBegin + "PRIVATE KEY-----\nMII": "k [REDACTED:token]",
		"[REDACTED:123-45-6789]":                  "[REDACTED:[REDACTED:ssn]]",
		"a@b.co123-45-6789":                       "[REDACTED:email][REDACTED:ssn]",
	} {
		assert.Equal(t, want, r.String(in), in)
	}
}

func harmless() []string {
	return []string{
		"", "run_01ARZ3NDEKTSV4RRFFQ69G5FAV.12", "41111111-1111-1111-4111-111111111111", "00000000-0000-4008-4111-111111111111",
		"sha256:4111111111111111e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934c", "2026-12-20T01:02:03.123456789+05:30",
		"2026-12-20 01:02:03 +0000", "+2026-12-20 10", "01-02-2026 10:11", "20261220010203", "1766192523123", "1766192523123456789",
		"v1.2.3.4", "version 1.2.3.4", "1.26.8", "1.2.3+20261220", "1.2.3.4.5", "Chrome/120.0.0.0", "120.0.6099.109", "10.0.19045.3803",
		"pkg@1.2.3", "pkg@v1.0.0-rc.final", "tool.wasm@sha256:abc", "@host>req:tool", "user@localhost",
		"4111111111111112", "0.4111111111111111", "+12345678.90", "256.1.1.1", "GB83WEST12345698765432", "123456789",
		"std::vector", "a[1::2]", "a[::1]", "dead::beef", "00:1a:2b:3c:4d:5e", "the bearer of news", "Bearer authentication", "basic training",
		"sk-learn-pipeline-example-code", "https://example.com:8080/a@b", pemBegin + "CERTIFICATE-----",
	}
}

func TestHarmlessTextIsUntouchedAndCostsNoAllocation(t *testing.T) {
	r := build(t, nil, "s3cr3t-value")
	for _, text := range harmless() {
		assert.Equal(t, text, r.String(text))
	}
	var v any = map[string]any{"a": []any{strings.Join(harmless(), " | "), json.Number("12"), nil, true}, "app_version": "1.2.3.4"}
	assert.Zero(t, testing.AllocsPerRun(10, func() { r.Value(v) }))
}

func TestSecretIsHiddenInEachEncoding(t *testing.T) {
	const secret = `p@ss w/rd?>"~é+1`
	r, err := New(nil, nil, []string{secret + "\n", ""})
	require.NoError(t, err)
	quoted, err := json.Marshal(secret)
	require.NoError(t, err)
	raw := []byte(secret)
	for _, form := range []string{
		secret, hex.EncodeToString(raw), strings.ToUpper(hex.EncodeToString(raw)), url.QueryEscape(secret), url.PathEscape(secret),
		strings.ToLower(url.QueryEscape(secret)), base64.StdEncoding.EncodeToString(raw), base64.RawURLEncoding.EncodeToString(raw),
		string(quoted[1 : len(quoted)-1]),
	} {
		assert.Equal(t, "x[REDACTED:secret]!", r.String("x"+form+"!"), form)
	}
	for _, user := range []string{"a:", "ab:", "abc:"} {
		got := r.String(base64.StdEncoding.EncodeToString([]byte(user + secret + "!")))
		assert.Regexp(t, `^.{3,6}\[REDACTED:secret\].{0,5}$`, got)
	}
	assert.Equal(t, "[REDACTED:secret] [REDACTED:email]", build(t, nil, "abcd", "cdef", "RED").String("abcdef a@b.co"))
}

func TestTextThatWillNotSettleIsHiddenWhole(t *testing.T) {
	r := build(t, []Custom{{Name: "edge", Pattern: `^x|\]x`}})
	assert.Equal(t, "[REDACTED:edge]", r.String(strings.Repeat("x", 100)+" tail"))
}

func TestBadRulesAreNamed(t *testing.T) {
	for want, c := range map[string]Custom{
		"a name is":         {Name: "a]b", Pattern: "x"},
		"name is taken":     {Name: "email", Pattern: "x"},
		"pattern or keys":   {Name: "a"},
		"missing closing":   {Name: "a", Pattern: "("},
		"a key cannot be e": {Name: "a", Keys: []string{""}},
	} {
		_, err := New(nil, []Custom{c}, nil)
		assert.ErrorContains(t, err, want)
	}
	_, err := New([]string{"emial"}, nil, nil)
	assert.ErrorContains(t, err, `"emial"; the rules are email, ssn`)
}

func decode(t require.TestingT, text string) (v any) {
	dec := json.NewDecoder(strings.NewReader(text))
	dec.UseNumber()
	require.NoError(t, dec.Decode(&v))
	return v
}

func TestValue(t *testing.T) {
	r := build(t, []Custom{{Name: "badge", Pattern: `EMP-\d+`}, {Name: "password", Keys: []string{"Password"}}})
	for _, c := range []struct {
		in, want string
		count    int
	}{
		{`[1,4111111111111111,{"k":["EMP-7 a@b.co"]}]`, `[1,"[REDACTED:credit_card]",{"k":["[REDACTED:badge] [REDACTED:email]"]}]`, 3},
		{`{"PASSWORD":{"a":1},"password":"","passwords":2}`, `{"PASSWORD":"[REDACTED:password]","password":"[REDACTED:password]","passwords":2}`, 2},
		{`{"b@x.co":2,"a@x.co":1,"[REDACTED:email]":0}`, `{"[REDACTED:email]":0,"[REDACTED:email#2]":1,"[REDACTED:email#3]":2}`, 2},
		{`{"version":"1.2.3.4","host":"1.2.3.4"}`, `{"version":"1.2.3.4","host":"[REDACTED:ip_address]"}`, 1},
	} {
		in := decode(t, c.in)
		got, count := r.Value(in)
		assert.Equal(t, decode(t, c.want), got)
		assert.Equal(t, c.count, count, c.in)
		assert.Equal(t, decode(t, c.in), in, "the input is unchanged")
	}
	got, _ := r.Value([]any{[]string{"a@b.co"}, 7})
	assert.Equal(t, []any{[]any{"[REDACTED:email]"}, 7}, got)

	got, count := (*Redactor)(nil).Value("a@b.co")
	assert.Equal(t, []any{"a@b.co", 0, "a@b.co"}, []any{got, count, (*Redactor)(nil).String("a@b.co")})
}

// hostile returns texts of the given size that start a find at every turn.
func hostile(size int) (texts []string) {
	for _, unit := range []string{"a", "1", "4111 ", "a@", "a.", "a%40", "a%40b.co", "eyJ-", "sk-", "Bearer ", "://a", "+1 ", "a:", "%20", "%2",
		markerOpen, "[REDACTED:email]a@b.co ", pemBegin, pemBegin + "PRIVATE KEY-----", "bearer-", "a@b.co ", "basic+", "SG.", "a@b.", "AIza-"} {
		texts = append(texts, strings.Repeat(unit, size/len(unit)))
	}
	return texts
}

func TestHostileTextSettles(t *testing.T) {
	r := build(t, nil, "aaaaaaab")
	for _, text := range hostile(32 << 10) {
		once := r.String(text)
		assert.True(t, once == r.String(once), text[:24])
	}
}

// The speed in bytes a second should be the same at both sizes.
func BenchmarkHostileText(b *testing.B) {
	r := build(b, nil, "aaaaaaab")
	for _, size := range []int{64 << 10, 1 << 20} {
		texts := hostile(size)
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			b.SetBytes(int64(size * len(texts)))
			for b.Loop() {
				for _, text := range texts {
					r.String(text)
				}
			}
		})
	}
}

func BenchmarkCleanText(b *testing.B) {
	r := build(b, nil)
	text := `Backup job nightly-db finished at 2026-12-20T01:02:03Z in 5123 ms; see run_01ARZ3NDEKTSV4RRFFQ69G5FAV.12 and ` +
		`sha256:e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855 for the details of each volume.`
	b.SetBytes(int64(len(text)))
	b.ReportAllocs()
	for b.Loop() {
		r.String(text)
	}
}
