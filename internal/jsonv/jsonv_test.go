package jsonv_test

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/jsonv/jsontest"
)

func TestCanonicalFormIsThatOfEncodingJSONAndReadsBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 3000 {
		v := jsontest.Value(random, 4)
		var want bytes.Buffer
		enc := json.NewEncoder(&want)
		enc.SetEscapeHTML(false)
		require.NoError(t, enc.Encode(v))
		text := jsonv.Append(nil, v)
		require.Equal(t, want.String(), string(text)+"\n")
		back, err := jsonv.Parse(text, 4)
		require.NoError(t, err)
		require.True(t, jsonv.Equal(v, back) && jsonv.Equal(v, jsonv.Clone(v)), "%s", text)
		require.NoError(t, jsonv.Check(v, 4))
	}
}

func TestParsePlacesItsFaults(t *testing.T) {
	for text, want := range map[string]string{
		"{\n \"a\": 1,\n \"\\u0061\": 2}": `line 3, column 2: key "a" is given twice`,
		"{\"é\": x}":                      "line 1, column 7: invalid character 'x'",
		"{\"a\": [1,\n2":                  "line 2, column 2: the JSON ends before",
		"{} {}":                           "line 1, column 4: unexpected text",
		"  ":                              "there is no JSON value",
		`[[[["]]]]"]]]]`:                  "column 4: nested deeper than 3 levels (limits.nesting)",
	} {
		_, err := jsonv.Parse([]byte(text), 3)
		assert.ErrorContains(t, err, want)
	}
}

func TestCheckRefusesGoValuesAndDepth(t *testing.T) {
	assert.ErrorContains(t, jsonv.Check([]any{map[string]any{"a": 1}}, 5), "holds a int")
	assert.ErrorContains(t, jsonv.Check([]any{[]any{}}, 1), "limits.nesting")
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{`{"a":[1,2.50,"x\n"],"b":null}`, `{"a":1,"a":2}`, `"\ud800"`, strings.Repeat("[", 20), "\"\xff\""} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		v, err := jsonv.Parse(data, 16)
		if err != nil {
			return
		}
		require.True(t, json.Valid(data))
		require.NoError(t, jsonv.Check(v, 16))
		back, err := jsonv.Parse(jsonv.Append(nil, v), 16)
		require.NoError(t, err)
		require.True(t, jsonv.Equal(v, back))
	})
}
