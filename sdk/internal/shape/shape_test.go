package shape_test

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/sdk/internal/shape"
)

func parse(t testing.TB, text string) any {
	t.Helper()
	v, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	require.NoError(t, err)
	return v
}

func text(t testing.TB, v any) string {
	t.Helper()
	data, err := json.Marshal(v)
	require.NoError(t, err)
	return string(data)
}

func of[T any](t testing.TB) *shape.Shape {
	t.Helper()
	s, err := shape.Of(reflect.TypeFor[T]())
	require.NoError(t, err)
	return s
}

func compile(t testing.TB, schema map[string]any) *jsonschema.Schema {
	t.Helper()
	c := jsonschema.NewCompiler()
	c.AssertFormat()
	require.NoError(t, c.AddResource("urn:test", parse(t, text(t, schema))))
	compiled, err := c.Compile("urn:test")
	require.NoError(t, err)
	return compiled
}

type (
	Tree struct {
		Name string `json:"name"`
		Kids []Tree `json:"kids,omitempty"`
		Next *Tree  `json:"next"`
	}
	Forest map[string]Forest
	base   struct {
		ID       int `json:"id"`
		Shadowed int `json:"text"`
		Tie      int
	}
	Extra struct {
		Note string `json:"note"`
		Tie  int
	}
	Everything struct {
		base
		*Extra
		Text    string `json:"text"`
		Plain   bool
		Skipped int               `json:"-"`
		Small   int8              `json:"small,omitempty"`
		Big     uint64            `json:"big"`
		Ratio   float32           `json:"ratio"`
		Exact   json.Number       `json:"exact"`
		Quoted  int64             `json:"quoted,string"`
		Data    []byte            `json:"data"`
		Pair    [2]float64        `json:"pair"`
		Labels  map[string]string `json:"labels"`
		ByPort  map[int]bool      `json:"by_port"`
		At      time.Time         `json:"at"`
		Until   time.Time         `json:"until,omitzero"`
		Addr    netip.Addr        `json:"addr"`
		Raw     json.RawMessage   `json:"raw"`
		Any     any               `json:"any"`
		Maybe   *string           `json:"maybe"`
		Tree    Tree              `json:"tree"`
		Forest  Forest            `json:"forest"`
	}
)

func randomEverything(r *rand.Rand) Everything {
	word := func() string { return []string{"", "a", "é <b>", "42"}[r.IntN(4)] }
	e := Everything{
		base: base{ID: r.Int()}, Text: word(), Plain: r.IntN(2) == 0, Small: int8(r.IntN(3) - 1), Big: r.Uint64(),
		Ratio: r.Float32(), Exact: "1.50", Quoted: r.Int64(), Data: []byte(word() + "x"),
		Pair:   [2]float64{r.NormFloat64() * math.Pow10(r.IntN(60)-30), float64(r.IntN(9))},
		Labels: map[string]string{word(): word()}, ByPort: map[int]bool{r.IntN(99): true},
		At: time.Unix(r.Int64N(1<<32), r.Int64N(1e9)).UTC(), Addr: netip.AddrFrom4([4]byte{192, 0, 2, byte(r.IntN(256))}),
		Raw: json.RawMessage(`{"k":[1e400]}`), Any: []any{word(), nil}, Forest: Forest{"a": Forest{"b": Forest{}}},
	}
	if r.IntN(2) == 0 {
		e.Extra, e.Maybe, e.Until = &Extra{Note: word()}, new(word()), e.At
		e.Tree = Tree{Kids: []Tree{{Name: word(), Next: &Tree{}}}}
	}
	return e
}

func TestValuesAgreeWithEncodingJSONAndWithTheirSchemas(t *testing.T) {
	s := of[Everything](t)
	input, output := compile(t, s.InputSchema()), compile(t, s.OutputSchema())
	r := rand.New(rand.NewPCG(5, 6))
	for range 300 {
		want := randomEverything(r)
		v, err := shape.Value(want)
		require.NoError(t, err)
		require.Equal(t, parse(t, text(t, want)), v)
		require.NoError(t, input.Validate(v))
		require.NoError(t, output.Validate(v))
		var got Everything
		require.NoError(t, shape.Read(v, &got, true))
		require.Equal(t, want, got)
	}
}

func TestZeroValueFitsItsOutputSchema(t *testing.T) {
	v, err := shape.Value(Everything{})
	require.NoError(t, err)
	require.NoError(t, compile(t, of[Everything](t).OutputSchema()).Validate(v))
	assert.Equal(t, map[string]any{}, v.(map[string]any)["labels"])
}

type query struct {
	Text  string     `json:"text" minLength:"1" maxLength:"3" description:"What to find"`
	Limit int        `json:"limit" default:"10" minimum:"1" maximum:"100"`
	Sort  *string    `json:"sort" enum:"new, old"`
	Kinds []string   `json:"kinds,omitempty" enum:"a,b" maxItems:"2"`
	Level uint8      `json:"level,omitempty" enum:"1,2"`
	Since *time.Time `json:"since"`
	Under *query     `json:"under"`
}

func TestTagsBecomeKeywords(t *testing.T) {
	assert.JSONEq(t, `{"type":"object","additionalProperties":false,"required":["text"],"properties":{
		"text":{"type":"string","minLength":1,"maxLength":3,"description":"What to find"},
		"limit":{"type":"integer","default":10,"minimum":1,"maximum":100},
		"sort":{"type":["string","null"],"enum":["new","old",null]},
		"kinds":{"type":"array","maxItems":2,"items":{"type":"string","enum":["a","b"]}},
		"level":{"type":"integer","minimum":0,"enum":[1,2]},
		"since":{"type":["string","null"],"format":"date-time"},
		"under":{"anyOf":[{"$ref":"#"},{"type":"null"}]}}}`, text(t, of[query](t).InputSchema()))
}

var queries = map[string]string{
	`{"text":"ééé","limit":1e2,"sort":null,"kinds":["b"],"level":2.0}`: "",
	`{}`:                                 `"text" is required`,
	`{"Text":"a"}`:                       `"Text" is unknown; the fields are [text limit sort kinds level since under]`,
	`{"text":null}`:                      `"text" must be a string`,
	`{"text":""}`:                        `"text" must have at least 1 characters`,
	`{"text":"abcd"}`:                    `"text" must have at most 3 characters`,
	`{"text":"a","limit":101}`:           `"limit" must be at most 100`,
	`{"text":"a","limit":1.5}`:           `"limit" must be a number that fits the type int`,
	`{"text":"a","limit":"5"}`:           `"limit" must be a number`,
	`{"text":"a","sort":{}}`:             `"sort" must be one of [new old]`,
	`{"text":"a","kinds":["a","c"]}`:     `"kinds[1]" must be one of [a b]`,
	`{"text":"a","kinds":["a","a","a"]}`: `"kinds" must have at most 2 items`,
	`{"text":"a","since":"today"}`:       `"since" must be a time such as 2026-03-14T02:00:00Z`,
	`{"text":"a","under":{"under":[]}}`:  `"under.under" must be an object`,
}

func TestStrictReadJudgesAsTheSchemaDoes(t *testing.T) {
	schema := compile(t, of[query](t).InputSchema())
	for args, want := range queries {
		v := parse(t, args)
		assert.Equal(t, want == "", schema.Validate(v) == nil, args)
		if err := shape.Read(v, new(query), true); want == "" {
			assert.NoError(t, err, args)
		} else {
			assert.EqualError(t, err, want, args)
		}
	}
}

func TestDefaultsApplyOnlyWhenStrict(t *testing.T) {
	var strict, loose query
	require.NoError(t, shape.Read(parse(t, `{"text":"a"}`), &strict, true))
	require.NoError(t, shape.Read(parse(t, `{"text":null,"level":7,"other":1}`), &loose, false))
	assert.Equal(t, query{Text: "a", Limit: 10}, strict)
	assert.Equal(t, query{Level: 7}, loose)
}

func TestNumbersNeverWrapOrRound(t *testing.T) {
	for number, dst := range map[string]any{
		"128": new(int8), "-1": new(uint), "9223372036854775808": new(int64), "9007199254740993.0": new(int64), "1e39": new(float32), "1e400": new(float64),
	} {
		assert.ErrorContains(t, shape.Read(json.Number(number), dst, false), "fits the type", number)
	}
}

func TestUnusableTypesAreNamed(t *testing.T) {
	for want, v := range map[string]any{
		"chan int has no JSON form": struct{ C chan int }{},
		"map[bool]int has no JSON":  map[bool]int{},
		"minimum does not apply": struct {
			S string `minimum:"1"`
		}{},
		`tag enum: "x" is not a number`: struct {
			N int `enum:"1,x"`
		}{},
		"its default must be at least 1": struct {
			N int `default:"0" minimum:"1"`
		}{},
		"embedded by value": struct{ *base }{},
	} {
		_, err := shape.Of(reflect.TypeOf(v))
		assert.ErrorContains(t, err, want)
	}
}

func TestValuesWithoutAJSONFormAreRefused(t *testing.T) {
	loop, knot := &Tree{}, map[string]any{}
	loop.Next, knot["k"] = loop, []any{knot}
	for _, v := range []any{loop, knot} {
		_, err := shape.Value(v)
		assert.EqualError(t, err, "is nested too deeply, or contains itself")
	}
	_, err := shape.Value(map[string][]float64{"k": {0, math.NaN()}})
	assert.EqualError(t, err, `"k[1]" is NaN, which JSON cannot hold`)
	assert.ErrorContains(t, shape.Read(nil, query{}, false), "must be a pointer")
}

func FuzzStrictRead(f *testing.F) {
	for args := range queries {
		f.Add(args)
	}
	schema := compile(f, of[query](f).OutputSchema())
	f.Fuzz(func(t *testing.T, args string) {
		var q query
		if !json.Valid([]byte(args)) || shape.Read(parse(t, args), &q, true) != nil {
			return
		}
		if v, err := shape.Value(q); err == nil {
			require.NoError(t, schema.Validate(v))
		}
	})
}
