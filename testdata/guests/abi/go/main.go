// The conformance guest. Its twins in C and AssemblyScript behave alike.
package main

import (
	"encoding/json"
	"errors"
	"math/big"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/sdk"
)

type object = map[string]any

type echoArgs struct {
	Value any `json:"value"`
}

var calls int

func text(args object, key string) string {
	s, _ := args[key].(string)
	return s
}

func ask(c *sdk.Call, args object) (res any, err error) {
	switch text(args, "op") {
	case "tool":
		err = c.Tool(text(args, "name"), args["args"], &res)
	case "delegate":
		err = c.Delegate(text(args, "profile"), text(args, "name"), args["args"], &res)
	case "secret":
		var value string
		value, err = c.Secret(text(args, "name"))
		res = len(value)
	case "relay":
		var got sdk.FetchResult
		if got, err = c.Fetch(sdk.FetchRequest{URL: text(args, "url")}); err == nil {
			got, err = c.Fetch(sdk.FetchRequest{Method: "POST", URL: text(args, "url"), Headers: map[string]string{"X-Tag": got.Headers["x-tag"]}, Body: got.Body})
			res = got.Status
		}
	}
	if e, ok := errors.AsType[*sdk.Error](err); ok && args["pass"] != true {
		_, refused := sdk.Refused(err)
		c.Logf(sdk.LevelWarn, "went on after %s", e.Code)
		return object{"code": e.Code, "refused": refused, "rule": e.Rule}, nil
	}
	return object{"ok": res}, err
}

func convert(_ *sdk.Call, args object) (any, error) {
	number, _ := args["value"].(json.Number)
	out := object{"int": 7, "uint": 7}
	out["float"], _ = number.Float64()
	if n, ok := new(big.Rat).SetString(string(number)); ok && n.IsInt() {
		if n.Num().IsInt64() {
			out["int"] = n.Num().Int64()
		}
		if n.Num().IsUint64() {
			out["uint"] = n.Num().Uint64()
		}
	}
	return out, nil
}

func parse(_ *sdk.Call, args object) (any, error) {
	var v any
	d := json.NewDecoder(strings.NewReader(text(args, "text")))
	if d.UseNumber(); !json.Valid([]byte(text(args, "text"))) || d.Decode(&v) != nil {
		return nil, sdk.BadArgs("not JSON")
	}
	again, err := json.Marshal(v)
	return object{"value": v, "text": string(again)}, err
}

func layer(l *sdk.LayerCall, config object) error {
	sets, _ := config["set"].([]any)
	for _, set := range sets {
		l.Set(text(set.(object), "path"), set.(object)["value"])
	}
	if from := text(config, "copy"); from != "" {
		l.Set("C3.copy", l.Get(from))
	}
	if name := text(config, "call"); name != "" {
		var res any
		if err := l.Tool(name, object{"value": l.ID}, &res); err != nil {
			return err
		}
		l.Set("C3.called", res)
	}
	if config["flags"] == true {
		l.Halt()
		l.RequireHITL()
		l.BranchTo("next")
		l.Bypass("a", "b")
	}
	l.Decide("SEEN", "%s in %s after %s", l.Text("C0.intent"), l.ID, l.Control.BranchTo)
	l.Cite("doc:1")
	return nil
}

func tool(name string, run func(*sdk.Call, object) (any, error)) *sdk.Tool {
	return sdk.NewTool(name, sdk.Read, "", run)
}

func init() {
	sdk.Serve(&sdk.Plugin{
		Name: "conformance", Version: "1.0", Layer: sdk.NewLayer(layer),
		Grants: sdk.Grants{Dirs: []abi.Dir{{Guest: "/data", Write: true}}, Hosts: []string{"api.example.com"}, Secrets: []string{"TOKEN"}},
		Tools: []*sdk.Tool{
			sdk.NewTool("echo", sdk.Write, "Returns its arguments.", func(_ *sdk.Call, in echoArgs) (echoArgs, error) { return in, nil }),
			tool("ask", ask), tool("convert", convert), tool("parse", parse),
			tool("config", func(c *sdk.Call, _ object) (any, error) {
				var config object
				err := c.Config(&config)
				return config, err
			}),
			tool("count", func(*sdk.Call, object) (any, error) { calls++; return calls, nil }),
			tool("random", func(*sdk.Call, object) (any, error) { return sdk.Rand().Uint64(), nil }),
			tool("fail", func(*sdk.Call, object) (any, error) { return nil, errors.New("the disk is 100% full") }),
			tool("crash", func(*sdk.Call, object) (any, error) { calls++; panic("on purpose") }),
			tool("cycle", func(*sdk.Call, object) (any, error) {
				self := object{}
				self["self"] = self
				return self, nil
			}),
		},
	})
}

func main() {}
