package redact

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/oklog/ulid/v2"
	"github.com/stretchr/testify/require"
)

const plantedSecret = "hunter2!"

func awkward(t testing.TB) *Redactor {
	return build(t, []Custom{{Name: "shout", Pattern: `\b[A-Z]{8}\b|#\d`}, {Name: "pin", Keys: []string{"pin"}}}, plantedSecret, "]x")
}

func TestIdentifiersAreNeverMangled(t *testing.T) {
	r, random := build(t, nil), rand.New(rand.NewPCG(1, 2))
	// Mostly digits, since that is when an id looks like something else.
	hexDigits := func(n int) string {
		b := make([]byte, n)
		for i := range b {
			b[i] = "0123456789abcdef"[random.IntN(10+6*(random.IntN(8)/7))]
		}
		return string(b)
	}
	for range 20_000 {
		when := time.Unix(1e9+random.Int64N(12e8), random.Int64N(1e9)).In(time.FixedZone("", (random.IntN(48)-24)*1800))
		id := ulid.MustNew(ulid.Timestamp(when), strings.NewReader(hexDigits(10)))
		for _, text := range []string{
			id.String(), fmt.Sprintf("run_%s.%d", id, random.IntN(999)), "sha256:" + hexDigits(64), hexDigits(64),
			strings.Join([]string{hexDigits(8), hexDigits(4), hexDigits(4), hexDigits(4), hexDigits(12)}, "-"),
			when.Format(time.RFC3339), when.Format(time.RFC3339Nano), fmt.Sprint(when.UnixMilli()), fmt.Sprint(when.UnixNano()),
			fmt.Sprintf("%d.%d.%d", random.IntN(200), random.IntN(200), random.IntN(9999)),
		} {
			for _, in := range []string{text, "at " + text + ", ok"} {
				if got := r.String(in); got != in {
					t.Fatalf("%q became %q", in, got)
				}
			}
		}
	}
}

type generator struct {
	*rand.Rand
	pieces []string
}

func newGenerator() generator {
	pieces := append(harmless(), plantedSecret, " ", " ", "-", ".", ":", "@", "x", "1", "]", "pin", "version", "1.2.3.4", markerOpen, marker("email"), "[REDACTED:email#2]")
	for _, name := range Builtin() {
		pieces = append(pieces, samples()[name]...)
	}
	return generator{rand.New(rand.NewPCG(3, 4)), pieces}
}

func (g generator) text() string {
	var b strings.Builder
	for range 1 + g.IntN(4) {
		b.WriteString(g.pieces[g.IntN(len(g.pieces))])
	}
	return b.String()
}

func (g generator) value(depth int) any {
	switch kind := g.IntN(2 + min(depth, 2)); kind {
	case 0:
		return g.text()
	case 1:
		return []any{nil, true, json.Number("7"), json.Number("4111111111111111")}[g.IntN(4)]
	case 2:
		return []any{g.value(depth - 1), g.value(depth - 1)}
	}
	object := map[string]any{}
	for range g.IntN(12) {
		object[g.text()] = g.value(depth - 1)
	}
	return object
}

func checkString(t *testing.T, r *Redactor, in string) {
	once := r.String(in)
	require.Equal(t, once, r.String(once), "redacting %q twice", in)
	require.NotContains(t, once, plantedSecret)
	if utf8.ValidString(in) {
		require.True(t, utf8.ValidString(once), "%q", in)
	}
}

func TestAnyTextSettlesInOneCall(t *testing.T) {
	r, g := awkward(t), newGenerator()
	for range 10_000 {
		checkString(t, r, g.text())
	}
}

func TestAnyValueKeepsItsEntriesAndItsInput(t *testing.T) {
	r, g := awkward(t), newGenerator()
	for range 1000 {
		in := map[string]any{}
		for range 20 {
			in[g.text()] = g.value(2)
		}
		before := fmt.Sprint(in)
		once, count := r.Value(in)
		require.Equal(t, before, fmt.Sprint(in))
		require.Len(t, once, len(in))
		require.Equal(t, count == 0, before == fmt.Sprint(once))
		require.NotContains(t, fmt.Sprint(once), plantedSecret)
		again, _ := r.Value(in)
		require.Equal(t, once, again, "the result is deterministic")
		_, count = r.Value(once)
		require.Zero(t, count, "%v", once)
	}
}

func FuzzString(f *testing.F) {
	for _, piece := range newGenerator().pieces {
		f.Add(piece)
	}
	r := awkward(f)
	f.Fuzz(func(t *testing.T, in string) { checkString(t, r, in) })
}
