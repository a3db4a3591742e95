package sdk_test

import (
	"encoding/json"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/sdk"
	"github.com/lamina-run/lamina/sdk/sdktest"
)

func layerHost(run func(*sdk.LayerCall)) *sdktest.Host {
	layer := sdk.NewLayer(func(l *sdk.LayerCall, _ sdk.NoConfig) error { run(l); return nil })
	return &sdktest.Host{Plugin: &sdk.Plugin{Name: "p", Layer: layer}}
}

var bundle = json.RawMessage(`{"C2":{"input":{"a":1,"none":null,"list":["x",{"k":"y"}]}}}`)

func TestDeltaHoldsOnlyWhatChanged(t *testing.T) {
	for name, c := range map[string]struct {
		run  func(*sdk.LayerCall)
		want string
	}{
		"the same value":      {func(l *sdk.LayerCall) { l.Set("C2.input", l.Get("C2.input")) }, `null`},
		"a copy left unset":   {func(l *sdk.LayerCall) { l.Get("C2.input").(object)["a"] = 2 }, `null`},
		"a replaced object":   {func(l *sdk.LayerCall) { l.Set("C2.input", object{"a": 1, "none": nil, "b": 2}) }, `{"C2":{"input":{"b":2,"list":null}}}`},
		"an item of an array": {func(l *sdk.LayerCall) { l.Set("C2.input.list.1.k", "z") }, `{"C2":{"input":{"list":["x",{"k":"z"}]}}}`},
		"an unread partition": {func(l *sdk.LayerCall) { l.Set("C3.a.b", 1); l.Delete("C3.old") }, `{"C3":{"a":{"b":1},"old":null}}`},
		"a read of a write":   {func(l *sdk.LayerCall) { l.Set("C3.a", "v"); l.Set("C3.b", l.Text("C3.a")) }, `{"C3":{"a":"v","b":"v"}}`},
		"a change undone":     {func(l *sdk.LayerCall) { l.Delete("C2.input.a"); l.Set("C2.input.a", 1) }, `null`},
	} {
		got, err := layerHost(c.run).Layer(bundle)
		require.NoError(t, err, name)
		delta, err := json.Marshal(got.Delta)
		require.NoError(t, err)
		assert.JSONEq(t, c.want, string(delta), name)
	}
}

func randomTree(r *rand.Rand, depth int) any {
	if depth == 0 || r.IntN(4) == 0 {
		return []any{"x", "y", true, []any{}, []any{nil, object{"k": nil}}}[r.IntN(5)]
	}
	m := object{}
	for range r.IntN(4) {
		m[string(rune('a'+r.IntN(3)))] = randomTree(r, depth-1)
	}
	return m
}

func TestApplyingTheDeltaGivesWhatTheLayerSet(t *testing.T) {
	r := rand.New(rand.NewPCG(7, 8))
	for range 1000 {
		before, after := randomTree(r, 3), randomTree(r, 3)
		got, err := layerHost(func(l *sdk.LayerCall) { l.Set("C3.v", after) }).Layer(object{"C3": object{"v": before}})
		require.NoError(t, err)
		require.Equal(t, object{"C3": object{"v": after}}, got.Context)
	}
}

func TestBadSetFailsTheLayer(t *testing.T) {
	for path, value := range map[string]any{"": 1, "C7.x": 1, "input.x": 1, "C3..x": 1, "C2.input.list.2": 1, "C3.f": func() {}} {
		_, err := layerHost(func(l *sdk.LayerCall) { l.Set(path, value); l.Set("C3.fine", 1) }).Layer(bundle)
		assert.ErrorContains(t, err, `E9999: setting "`+path+`"`)
	}
}

func TestLayerReadsContextAndReportsControl(t *testing.T) {
	host := layerHost(func(l *sdk.LayerCall) {
		var input struct {
			A int `json:"a"`
		}
		assert.NoError(t, errors.Join(l.Read("C2.input", &input), l.Read("C4.absent", &input)))
		assert.ErrorContains(t, l.Read("C2.input.list", new([]string)), `reading C2.input.list: "[1]" must be a string`)
		assert.Nil(t, l.Get("C2.input.list.-1"))
		l.Decide("SEEN", "%s %d %s %s", l.ID, input.A, l.Text("C2.input.list.1.k"), l.Control.BranchTo)
		l.Cite("doc:1")
		l.Halt()
		l.RequireHITL()
		l.BranchTo("L9")
		l.Bypass("L5", "L6")
	})
	host.Control.BranchTo = "earlier"
	got, err := host.Layer(bundle)
	require.NoError(t, err)
	assert.Equal(t, abi.LayerResult{
		Decisions: []abi.Decision{{Code: "SEEN", Reason: "p 1 y earlier"}},
		Control:   abi.Control{HaltPipeline: true, RequireHITL: true, BranchTo: "L9", BypassLayers: []string{"L5", "L6"}},
		Refs:      []string{"doc:1"},
	}, got.LayerResult)
}

func TestMisspeltConfigFailsTheLayer(t *testing.T) {
	host := layerHost(func(*sdk.LayerCall) { t.Error("the layer ran") })
	host.Config = object{"knids": 1}
	_, err := host.Layer(nil)
	assert.ErrorContains(t, err, `config "knids" is unknown`)
}
