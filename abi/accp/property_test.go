package accp_test

import (
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi/accp"
)

func pick(r *rand.Rand, from ...string) string { return from[r.IntN(len(from))] }

// randomText favours the pieces that the forms give a meaning to.
func randomText(r *rand.Rand) string {
	var b strings.Builder
	for range r.IntN(1 + r.IntN(12)) {
		switch r.IntN(4) {
		case 0:
			b.WriteByte(byte(r.IntN(128)))
		case 1:
			b.WriteRune(r.Int32N(utf8.MaxRune+1) >> r.IntN(14))
		default:
			b.WriteString(pick(r, `"`, "_", " ", "%", "%41", "_x_", "_2E", "n", `\`, "true", "false", "null", "~", "$", "-", ".", "0", "42", "e9", "a"))
		}
	}
	return b.String()
}

func randomValue(r *rand.Rand, depth int) any {
	switch kind := r.IntN(9); {
	case kind == 0:
		return []any{nil, true, false}[r.IntN(3)]
	case kind <= 2:
		return json.Number(pick(r, "", "-") + pick(r, "0", "7", "120", "9007199254740993", "123456789012345678901234567890") +
			pick(r, "", "", ".0", ".5", ".50", ".000001", ".0000001") + pick(r, "", "", "", "e-9", "E400", "e+01"))
	case kind <= 4 || depth == 0:
		return randomText(r)
	case kind <= 6:
		items := []any{}
		for range r.IntN(5) {
			items = append(items, randomValue(r, depth-1))
		}
		return items
	}
	m := map[string]any{}
	for range r.IntN(5) {
		m[randomText(r)] = randomValue(r, depth-1)
	}
	return m
}

func requireSurvives(t *testing.T, f accp.Frame) []byte {
	t.Helper()
	// Quoting can lengthen what was read within the default limit.
	codec := accp.Codec{MaxBytes: 1 << 30, MaxDepth: 10_001}
	wire, err := codec.Encode(f)
	require.NoError(t, err)
	require.True(t, inGrammar(string(wire)), "outside the ABNF: %s", wire)
	for _, codec.Lenient = range []bool{false, true} {
		back, err := codec.Decode(wire)
		require.NoError(t, err, "%s", wire)
		require.Equal(t, f, back, "%s", wire)
	}
	return wire
}

func TestAnyJSONValueSurvivesInsideTheGrammar(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 4000 {
		f := carrying(randomValue(r, 3))
		f.Params[0].Key, f.Meta.CorrelationID = randomText(r), randomText(r)
		requireSurvives(t, f)
	}
}

// checkDecode holds for any input: it is refused with a place, or it is in the grammar and survives.
func checkDecode(t *testing.T, data []byte) (accepted bool) {
	t.Helper()
	f, err := accp.Decode(data)
	if err != nil {
		offset := protocolError(t, err).Offset
		require.True(t, offset >= 0 && offset <= len(data), "offset %d in %q", offset, data)
		return false
	}
	require.True(t, inGrammar(string(data)), "accepted outside the ABNF: %q", data)
	requireSurvives(t, f)
	return true
}

func TestDamagedFramesAreRefusedOrStillInTheGrammar(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	outcomes := map[bool]int{}
	for range 4000 {
		wire, err := accp.Encode(carrying(randomValue(r, 2)))
		require.NoError(t, err)
		at := r.IntN(len(wire))
		damaged := string(wire[:at]) + pick(r, "", "a", "0", `"`, `\`, ",", "|", "}", "]", "{", "[", ":", " ", "%", "\x00", "\xff") + string(wire[at+r.IntN(2):])
		outcomes[checkDecode(t, []byte(damaged))]++
	}
	require.Greater(t, min(outcomes[true], outcomes[false]), 100)
}

func TestEncoderJudgesUTF8AsTheStandardLibraryDoes(t *testing.T) {
	edges := []byte{'a', 0x7F, 0x80, 0x8F, 0x90, 0x9F, 0xA0, 0xBF, 0xC0, 0xC1, 0xC2, 0xDF, 0xE0, 0xE1, 0xEC, 0xED, 0xEE, 0xEF, 0xF0, 0xF1, 0xF3, 0xF4, 0xF5, 0xFF}
	n := len(edges)
	var buf []byte
	for i := range n * n * n * n {
		// The padding moves the sequence across the encoder's blocks of eight bytes.
		s := "        "[:i%9] + string([]byte{edges[i%n], edges[i/n%n], edges[i/n/n%n], edges[i/n/n/n]}) + "             "[:i%13]
		var err error
		if buf, err = (accp.Codec{}).AppendValue(buf[:0], s); (err == nil) != utf8.ValidString(s) {
			t.Fatalf("%q: %v", s, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for marked := range malformed {
		f.Add([]byte(strings.Replace(marked, "^", "", 1)))
	}
	f.Add([]byte(`@a>done:x{k:{_x_a_2Eb:["1e-9"n,"a_%C3%A9\,",~,$r.s,-1.5]}|t:true}[mid:49679033e07c,seq:1,ts:2,cid:c,ttl:3,z:1]`))
	f.Fuzz(func(t *testing.T, data []byte) {
		checkDecode(t, data)
		if _, err := (accp.Codec{Lenient: true}).Decode(data); err != nil {
			require.True(t, protocolError(t, err).Code.Valid())
		}
	})
}

func FuzzJSON(f *testing.F) {
	f.Add(`{"a.b":[1e-9,"two words","",null,{"":"é\u0000"}],"42":"42"}`)
	f.Fuzz(func(t *testing.T, text string) {
		if json.Valid([]byte(text)) {
			requireSurvives(t, carrying(fromJSON(t, text)))
		}
	})
}

// The encoder has a shortcut for blocks of plain text and one for blocks of non-ASCII text.
func TestCharacterIsSpelledTheSameWhereverItFallsInABlock(t *testing.T) {
	quoted := func(s string) string {
		wire, err := accp.Codec{}.AppendValue(nil, " "+s)
		require.NoError(t, err)
		return string(wire[2 : len(wire)-1])
	}
	for c := range rune(0x180) {
		for _, filler := range []string{"a", " ", "9", "é"} {
			for at := range 9 {
				before, after := strings.Repeat(filler, at), strings.Repeat(filler, 16)
				want := strings.Repeat(quoted(filler), at) + quoted(string(c)) + strings.Repeat(quoted(filler), 16)
				require.Equal(t, want, quoted(before+string(c)+after))
			}
		}
	}
}
