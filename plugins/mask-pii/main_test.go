package main

import (
	"encoding/json"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/sdk/sdktest"
)

var samples = map[string]string{
	"a.b+c@mail.example.com": "email", "zoë@example.com": "email",
	"4111111111111111": "credit_card", "4111 1111 1111 1111": "credit_card", "3782-822463-10005": "credit_card",
	"078-05-1120":    "ssn",
	"(202) 555-0143": "phone", "202.555.0143": "phone", "+44 20 7946 0958": "phone", "+1 (202) 555-0143": "phone", "+12025550143": "phone",
}

func TestPersonalDataIsMaskedWhereverItStands(t *testing.T) {
	r := rand.New(rand.NewPCG(11, 12))
	gaps := []string{", ", ". Then ", "\n", "; é ", " <", "> ", "\" or \""}
	sorted := slices.Sorted(maps.Keys(samples))
	for range 100 {
		var text, want string
		for _, i := range r.Perm(len(sorted)) {
			gap := gaps[r.IntN(len(gaps))]
			text, want = text+sorted[i]+gap, want+"["+samples[sorted[i]]+"]"+gap
		}
		var m masker
		require.Equal(t, want, m.text(text))
		require.Equal(t, len(samples), m.total)
	}
}

func TestLookalikesAreKept(t *testing.T) {
	for _, text := range []string{
		"4111111111111112", "41111111111111110000", "1769428800006", "2026-01-26T02:19:40+01:00", "192.168.100.200", "node.lan",
		"left-pad@1.3.10", "@handle", "root@localhost", "id078-05-1120", "078-05-11201", "+3.2%", "",
	} {
		assert.Equal(t, text, new(masker).text(text))
	}
}

func run(t *testing.T, config, input string) (string, []abi.Decision) {
	t.Helper()
	host := sdktest.Host{Plugin: plugin, Config: json.RawMessage(config)}
	got, err := host.Layer(json.RawMessage(`{"C2":{"input":` + input + `}}`))
	require.NoError(t, err)
	masked, err := json.Marshal(got.Context["C2"].(map[string]any)["input"])
	require.NoError(t, err)
	return string(masked), got.Decisions
}

func TestLayerMasksValuesKeysAndNumbersAndCountsThem(t *testing.T) {
	masked, decisions := run(t, `{}`, `{"a@example.com":1,"b@example.com":2,"card":4111111111111111,"n":1.50,"none":null,"to":[{"ssn":"is 078-05-1120"}]}`)
	assert.Equal(t, `{"[email]":1,"[email]#2":2,"card":"[credit_card]","n":1.50,"none":null,"to":[{"ssn":"is [ssn]"}]}`, masked)
	assert.Equal(t, []abi.Decision{{Code: "PII_MASKED", Reason: "masked 2 email, 1 credit_card, 1 ssn"}}, decisions)
}

func TestConfigChoosesTheKinds(t *testing.T) {
	masked, _ := run(t, `{"kinds":["ssn"]}`, `"a@example.com 078-05-1120"`)
	assert.Equal(t, `"a@example.com [ssn]"`, masked)
	_, decisions := run(t, `{"kinds":["phone"]}`, `"a@example.com"`)
	assert.Equal(t, "PII_NONE", decisions[0].Code)

	_, err := (&sdktest.Host{Plugin: plugin, Config: config{Kinds: []string{"emial"}}}).Layer(nil)
	assert.ErrorContains(t, err, `config "kinds[0]" must be one of [email phone ssn credit_card]`)
}

func FuzzMask(f *testing.F) {
	for sample := range samples {
		f.Add(sample)
	}
	f.Fuzz(func(t *testing.T, text string) {
		masked := new(masker).text(text + "\n, x@example.com")
		require.True(t, strings.HasSuffix(masked, "\n, [email]"), masked)
		require.Equal(t, utf8.ValidString(text), utf8.ValidString(masked))
	})
}
