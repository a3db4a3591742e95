package sdk_test

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/lamina-run/lamina/sdk"
	"github.com/lamina-run/lamina/sdk/sdktest"
)

func ExampleNewTool() {
	type args struct {
		Text  string `json:"text"`
		Times int    `json:"times" default:"2" minimum:"1" maximum:"9"`
	}
	plugin := &sdk.Plugin{Name: "repeat", Tools: []*sdk.Tool{
		sdk.NewTool("text.repeat", sdk.Read, "Repeats a text.", func(_ *sdk.Call, in args) (string, error) {
			return strings.Repeat(in.Text, in.Times), nil
		}),
	}}
	sdk.Serve(plugin) // A real plugin does this in init.

	host := sdktest.Host{Plugin: plugin}
	var out string
	_ = host.Tool("text.repeat", map[string]any{"text": "ha"}, &out)
	fmt.Println(out)
	fmt.Println(host.Tool("text.repeat", args{Text: "ha", Times: 10}, &out))
	// Output:
	// haha
	// E4003: argument "times" must be at most 9
}

func ExampleNewLayer() {
	type config struct {
		Word string `json:"word"`
	}
	plugin := &sdk.Plugin{Name: "ask-first", Layer: sdk.NewLayer(func(l *sdk.LayerCall, cfg config) error {
		if strings.Contains(l.Text("C0.intent"), cfg.Word) {
			l.Set("C3.risky", true)
			l.RequireHITL()
			l.Decide("RISKY", "the intent says %q", cfg.Word)
		}
		return nil
	})}

	host := sdktest.Host{Plugin: plugin, Config: config{Word: "delete"}}
	out, _ := host.Layer(json.RawMessage(`{"C0": {"intent": "files.delete"}}`))
	fmt.Println(out.Decisions, out.Delta, out.Control.RequireHITL)
	// Output: [{RISKY the intent says "delete"}] map[C3:map[risky:true]] true
}

func ExampleRefused() {
	plugin := &sdk.Plugin{Name: "pager", Layer: sdk.NewLayer(func(l *sdk.LayerCall, _ sdk.NoConfig) error {
		err := l.Tool("page.oncall", nil, nil)
		if refusal, ok := sdk.Refused(err); ok {
			l.Decide("NOT_PAGED", "%s", refusal.Message)
			return nil
		}
		return err
	})}

	out, _ := (&sdktest.Host{Plugin: plugin}).Layer(nil)
	fmt.Println(out.Decisions)
	// Output: [{NOT_PAGED tool page.oncall is not granted}]
}
