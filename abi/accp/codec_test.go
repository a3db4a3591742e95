package accp_test

import (
	"encoding/json"
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi/accp"
)

const meta = "[mid:49679033e07c,seq:1,ts:1714000000]"

func protocolError(t *testing.T, err error) *accp.Error {
	t.Helper()
	var e *accp.Error
	require.ErrorAs(t, err, &e)
	return e
}

func TestValuesHaveTheirDocumentedForms(t *testing.T) {
	for text, wire := range map[string]string{
		`"hello"`: `hello`, `"a:b"`: `a\:b`, `"snake_case%20"`: `snake_case%20`, `"say\"hi\""`: `say"hi"`, `"1e5"`: `1e5`, `"1."`: `1.`,
		`""`: `""`, `"two words"`: `"two_words"`, `"42"`: `"42"`, `"007"`: `"007"`, `"-1.5"`: `"-1.5"`, `"true"`: `"true"`, `"null"`: `"null"`,
		`"~"`: `\~`, `"$x"`: `\$x`, `"\"q\""`: `"%22q%22"`, `"a_b 5%, é\n"`: `"a%5Fb_5%25\,_%C3%A9%0A"`, `"\u007f"`: `"%7F"`,
		`null`: `~`, `true`: `true`, `false`: `false`,
		`42`: `42`, `-0`: `-0`, `3.141592`: `3.141592`, `18446744073709551615`: `18446744073709551615`, `-9223372036854775808`: `-9223372036854775808`,
		`1e-9`: `"1e-9"n`, `1.50`: `"1.50"n`, `1E400`: `"1E400"n`, `0.1234567`: `"0.1234567"n`, `1.0e+2`: `"1.0e+2"n`,
		`[]`: `[]`, `{}`: `{}`, `[[],[null]]`: `[[],[~]]`, `{"b":2,"a":1,"B":0}`: `{B:0,a:1,b:2}`,
		`{"a.b":1}`: `{_x_a_2Eb:1}`, `{"":1}`: `{_x_:1}`, `{"_x_":1}`: `{_x__5Fx_5F:1}`, `{"__proto__":1}`: `{__proto__:1}`, `{"é":1}`: `{_x__C3_A9:1}`,
	} {
		value := fromJSON(t, text)
		got, err := accp.Codec{}.AppendValue(nil, value)
		require.NoError(t, err, text)
		assert.Equal(t, wire, string(got))
		back, err := accp.Codec{}.DecodeValue([]byte(wire))
		require.NoError(t, err, wire)
		assert.Equal(t, value, back)
	}
}

func TestDecoderTakesFormsThatTheEncoderWouldNotChoose(t *testing.T) {
	for wire, text := range map[string]string{
		`1.50`: `1.50`, `0.123456789`: `0.123456789`, `"7"n`: `7`, `"plain"`: `"plain"`, `"%c3%a9%20"`: `"é "`, `null`: `"null"`, `{b:1,a:2}`: `{"a":2,"b":1}`,
	} {
		got, err := accp.Codec{}.DecodeValue([]byte(wire))
		require.NoError(t, err, wire)
		assert.Equal(t, fromJSON(t, text), got)
	}
}

func TestEncoderTakesGoValues(t *testing.T) {
	got, err := accp.Codec{}.AppendValue(nil, []any{
		-1, int8(2), int64(math.MinInt64), uint64(math.MaxUint64), 0.5, float32(0.1), 1e-9, 1e21, 100.0, math.Pi,
		[]string{"a", ""}, map[string]string{"k": "v"}, map[string]any(nil), []any(nil), accp.Ref("warm.k_1"),
	})
	require.NoError(t, err)
	assert.Equal(t, `[-1,2,-9223372036854775808,18446744073709551615,0.5,0.1,"1e-9"n,"1e+21"n,100,"3.141592653589793"n,[a,""],{k:v},{},[],$warm.k_1]`, string(got))
}

func TestEnvelopeSurvivesIdentifiersThatLookLikeNumbers(t *testing.T) {
	f := carrying(accp.Ref("cold.x"))
	f.Meta = accp.Meta{
		MessageID: "000000000001", Sequence: 2, Timestamp: 3, TTL: 4,
		CorrelationID: "000000000007", CausationID: "true", SessionID: "a b", Extra: accp.Params{{Key: "hop", Value: json.Number("1")}},
	}
	wire, err := accp.Encode(f)
	require.NoError(t, err)
	assert.Equal(t, `@host>req:tool{args:$cold.x}[mid:000000000001,seq:2,ts:3,cid:000000000007,aid:true,sid:"a_b",ttl:4,hop:1]`, string(wire))
	back, err := accp.Decode(wire)
	require.NoError(t, err)
	assert.Equal(t, f, back)
}

// In each frame, ^ marks the byte that the error must point to.
var malformed = map[string]accp.Code{
	`^`: accp.ParseError, `^ @a>req:x{}` + meta: accp.ParseError, `@^>req:x{}` + meta: accp.ParseError,
	`@a>^ping:x{}` + meta: accp.InvalidIntent, `@a>^REQ:x{}` + meta: accp.InvalidIntent, `@a>req:^{}` + meta: accp.ParseError,
	`@a>req:x{}^`: accp.ParseError, `@a>req:x{}` + meta + "^\n": accp.ParseError, `@a>req:x{}` + meta + "^\x00": accp.ParseError,
	`@a>req:x{k:^}` + meta: accp.ParseError, `@a>req:x{k:a^ b}` + meta: accp.ParseError, `@a>req:x{k:^é}` + meta: accp.ParseError,
	`@a>req:x{k:^@b}` + meta: accp.ParseError, `@a>req:x{k:a\^b}` + meta: accp.ParseError, `@a>req:x{k:a\^`: accp.ParseError,
	`@a>req:x{k:1|^}` + meta: accp.ParseError, `@a>req:x{k:1^,j:2}` + meta: accp.ParseError, `@a>req:x{k:[1,^]}` + meta: accp.ParseError,
	`@a>req:x{k:~^x}` + meta: accp.ParseError, `@a>req:x{k:$^}` + meta: accp.ParseError, `@a>req:x{k:^007}` + meta: accp.InvalidType,
	`@a>req:x{k:1|^k:2}` + meta: accp.ParseError, `@a>req:x{k:{a:1,^a:1}}` + meta: accp.ParseError, `@a>req:x{k:{a:1,^_x_a:2}}` + meta: accp.ParseError,
	`@a>req:x{k:^"open}` + meta: accp.ParseError, `@a>req:x{k:"a^,b"}` + meta: accp.ParseError, `@a>req:x{k:"a^ b"}` + meta: accp.ParseError,
	`@a>req:x{k:"^%G0"}` + meta: accp.ParseError, `@a>req:x{k:"^%4"}` + meta: accp.ParseError, `@a>req:x{k:"^\"}` + meta: accp.ParseError,
	`@a>req:x{k:"a^` + strings.Repeat("%", 300) + `"}` + meta: accp.ParseError, `@a>req:x{k:"^%0G"}` + meta: accp.ParseError,
	`@a>req:x{k:^"%FF"}` + meta: accp.InvalidType, `@a>req:x{k:^"%ED%A0%80"}` + meta: accp.InvalidType, `@a>req:x{k:"a"^b}` + meta: accp.ParseError,
	`@a>req:x{k:^"0x1"n}` + meta: accp.InvalidType, `@a>req:x{k:^"1e"n}` + meta: accp.InvalidType, `@a>req:x{k:^""n}` + meta: accp.InvalidType,
	`@a>req:x{_x_a^_:1}` + meta: accp.ParseError, `@a>req:x{^_x__FF:1}` + meta: accp.InvalidType, `@a>req:x{a^.b:1}` + meta: accp.ParseError,
	`@a>req:x{}^[seq:1]`: accp.ParseError, `@a>req:x{}^[mid:49679033e07c]`: accp.ParseError, `@a>req:x{}[mid:^m1,seq:1]`: accp.InvalidType,
	`@a>req:x{}[mid:49679033e07c,seq:^-1]`: accp.InvalidType, `@a>req:x{}[mid:49679033e07c,seq:^+1]`: accp.InvalidType,
	`@a>req:x{}[mid:49679033e07c,seq:^9223372036854775808]`: accp.InvalidType, `@a>req:x{}[mid:49679033e07c,seq:1,^seq:1]`: accp.ParseError,
	`@a>req:x{}[mid:49679033e07c,seq:1,z:1,^z:1]`: accp.ParseError, `@a>req:x{}^[mid:49679033e07c,seq:1,ttl:5]`: accp.ParseError,
}

func TestMalformedFramesAreRejectedWholeAtTheRightByte(t *testing.T) {
	for marked, code := range malformed {
		f, err := accp.Decode([]byte(strings.Replace(marked, "^", "", 1)))
		e := protocolError(t, err)
		assert.Equal(t, code, e.Code, "%s: %v", marked, e)
		assert.Equal(t, strings.Index(marked, "^"), e.Offset, "%s: %v", marked, e)
		assert.Zero(t, f)
	}
}

func TestDuplicateIsFoundAmongVeryManyParameters(t *testing.T) {
	var b strings.Builder
	for i := range 100_000 {
		b.WriteString("k" + strconv.Itoa(i) + ":1|")
	}
	_, err := accp.Decode([]byte("@a>req:x{" + b.String() + "k77:1}" + meta))
	assert.EqualError(t, err, "E1001: byte "+strconv.Itoa(9+b.Len())+`: duplicate key "k77"`)
}

func TestEncoderRefusesWhatItCannotSayFaithfully(t *testing.T) {
	cycle := map[string]any{}
	cycle["a"], cycle["b"] = cycle, cycle
	value := func(v any) func(*accp.Frame) { return func(f *accp.Frame) { f.Params[0].Value = v } }
	for want, spoil := range map[string]func(*accp.Frame){
		`agent id "a b"`:          func(f *accp.Frame) { f.Agent = "a b" },
		`unknown intent "ping"`:   func(f *accp.Frame) { f.Intent = "ping" },
		`operation "a}"`:          func(f *accp.Frame) { f.Operation = "a}" },
		`mid ""`:                  func(f *accp.Frame) { f.Meta.MessageID = "" },
		`must not be negative`:    func(f *accp.Frame) { f.Meta.TTL = -1 },
		`envelope key "seq"`:      func(f *accp.Frame) { f.Meta.Extra = accp.Params{{Key: "seq", Value: 9}} },
		`duplicate key "args"`:    func(f *accp.Frame) { f.Params = append(f.Params, f.Params[0]) },
		`"NaN" is not`:            value(math.NaN()),
		`"+Inf" is not`:           value(math.Inf(1)),
		`"1,x:2" is not`:          value(json.Number("1,x:2")),
		`string "\xff" is not`:    value("\xff"),
		`key "\xff" is not`:       value(map[string]any{"\xff": 1}),
		`reference "a|b"`:         value(accp.Ref("a|b")),
		`[]int is not a JSON`:     value([]int{1}),
		`the nesting limit of 64`: value(cycle),
	} {
		f := carrying(nil)
		spoil(&f)
		out, err := accp.Codec{}.Append([]byte("kept"), f)
		assert.Contains(t, protocolError(t, err).Message, want)
		assert.Equal(t, "kept", string(out))
	}
}

func TestLimitsHoldExactlyAndBothWays(t *testing.T) {
	nest := func(depth int) (v any) {
		for i := range depth {
			if v = []any{v}; i%2 == 0 {
				v = map[string]any{"k": v.([]any)[0]}
			}
		}
		return v
	}
	overhead := len("@host>req:tool{args:}" + meta)
	roomy := accp.Codec{MaxBytes: 1 << 30, MaxDepth: 1000}
	for name, c := range map[string]struct {
		codec      accp.Codec
		fits, over any
		want       string
	}{
		"default depth": {accp.Codec{}, nest(64), nest(65), "nesting limit of 64"},
		"given depth":   {accp.Codec{MaxDepth: 5}, nest(5), nest(6), "nesting limit of 5"},
		"default bytes": {accp.Codec{}, strings.Repeat("x", 8<<20-overhead), strings.Repeat("x", 8<<20-overhead+1), "size limit of 8388608 bytes"},
		"given bytes":   {accp.Codec{MaxBytes: overhead + 8}, "é", "éa", "size limit of"},
	} {
		t.Run(name, func(t *testing.T) {
			wire, err := c.codec.Encode(carrying(c.fits))
			require.NoError(t, err)
			_, err = c.codec.Decode(wire)
			require.NoError(t, err)

			_, err = c.codec.Encode(carrying(c.over))
			require.ErrorContains(t, err, c.want)
			wire, err = roomy.Encode(carrying(c.over))
			require.NoError(t, err)
			_, err = c.codec.Decode(wire)
			require.ErrorContains(t, err, c.want)
		})
	}
}

func TestOnlyFourCodesAreRetryable(t *testing.T) {
	var named int
	var retryable []string
	for n := 1000; n <= 9999; n++ {
		code := accp.Code("E" + strconv.Itoa(n))
		if code.Name() != "" {
			named++
		}
		if code.Retryable() {
			retryable = append(retryable, string(code)+" "+code.Name())
		}
	}
	assert.Equal(t, 16, named)
	assert.Equal(t, []string{"E3001 TIMEOUT", "E3003 SEQUENCE_GAP", "E4002 TOOL_EXEC_FAILED", "E9999 INTERNAL_ERROR"}, retryable)
}
