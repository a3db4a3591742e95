package sdk_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/sdk"
	"github.com/lamina-run/lamina/sdk/sdktest"
)

type object = map[string]any

func toolHost(run func(*sdk.Call) (any, error)) *sdktest.Host {
	tool := sdk.NewTool("t", sdk.Read, "", func(c *sdk.Call, _ struct{}) (any, error) { return run(c) })
	return &sdktest.Host{Plugin: &sdk.Plugin{Name: "p", Tools: []*sdk.Tool{tool}}}
}

func TestToolFailuresBecomeCodedFrames(t *testing.T) {
	for name, c := range map[string]struct {
		run  func(*sdk.Call) (any, error)
		want sdk.Error
	}{
		"plain error": {func(*sdk.Call) (any, error) { return nil, errors.New("disk \xff") }, sdk.Error{Code: "E4002", Message: "disk \uFFFD", Retry: true}},
		"bad args":    {func(*sdk.Call) (any, error) { return nil, sdk.BadArgs("no %d", 7) }, sdk.Error{Code: "E4003", Message: "no 7"}},
		"no code":     {func(*sdk.Call) (any, error) { return nil, &sdk.Error{Message: "m"} }, sdk.Error{Code: "E4002", Message: "m"}},
		"panic":       {func(*sdk.Call) (any, error) { panic("oops") }, sdk.Error{Code: "E9999", Message: "panic: oops"}},
		"not JSON":    {func(*sdk.Call) (any, error) { return math.Inf(1), nil }, sdk.Error{Code: "E9999", Message: "result is +Inf, which JSON cannot hold"}},
		"bad number":  {func(*sdk.Call) (any, error) { return json.Number("x"), nil }, sdk.Error{Code: "E1004", Message: `"x" is not a JSON number`}},
		"wrapped refusal": {
			func(c *sdk.Call) (any, error) { return nil, fmt.Errorf("paging: %w", c.Tool("page", nil, nil)) },
			sdk.Error{Code: "E5001", Message: "paging: tool page is not granted", Rule: "sdktest", Hint: "set Host.Tools"},
		},
	} {
		assert.Equal(t, &c.want, toolHost(c.run).Tool("t", nil, nil), name)
	}
}

func TestRequestsThatDoNotFitNeverReachTheHandler(t *testing.T) {
	host := toolHost(func(*sdk.Call) (any, error) { t.Error("the handler ran"); return nil, nil })
	assert.ErrorContains(t, host.Tool("t", object{"x": 1}, nil), `E4003: argument "x" is unknown`)
	assert.EqualError(t, host.Tool("u", nil, nil), `E4001: plugin p has no tool "u"; its tools are [t]`)
	_, err := host.Layer(nil)
	assert.EqualError(t, err, "E1002: plugin p is not a layer")

	f, err := accp.Decode(host.Plugin.Handle(sdk.Host{}, []byte("{}")))
	require.NoError(t, err)
	_, err = abi.FromGuest.ToolResult(f)
	assert.ErrorContains(t, err, "E1001: byte 0")
}

func TestCallReachesEveryHostService(t *testing.T) {
	host := toolHost(func(c *sdk.Call) (any, error) {
		var config struct {
			URL string `json:"url"`
		}
		var sum, again int64
		err := errors.Join(c.Config(&config), c.Tool("add", object{"n": math.MaxInt64 - 1}, &sum), c.Delegate("helper", "add", object{"n": 1}, &again))
		token, errSecret := c.Secret("TOKEN")
		page, errFetch := c.Fetch(sdk.FetchRequest{URL: config.URL, Headers: map[string]string{"X-Token": token}})
		c.Logf(sdk.LevelWarn, "got %d", page.Status)
		return []any{sum, again, page.Body}, errors.Join(err, errSecret, errFetch)
	})
	host.Config = object{"url": "https://example.com/"}
	host.Secrets = map[string]string{"TOKEN": "123"}
	host.Fetch = func(sdk.FetchRequest) (sdk.FetchResult, error) {
		return sdk.FetchResult{Status: 200, Body: []byte{0xFF}}, nil
	}
	host.Tools = map[string]func(object) (any, error){"add": func(args object) (any, error) {
		n, err := args["n"].(json.Number).Int64()
		return n + 1, err
	}}
	var got json.RawMessage
	require.NoError(t, host.Tool("t", nil, &got))
	assert.Equal(t, `[9223372036854775807,2,"/w=="]`, string(got))
	assert.Equal(t, []abi.Message{
		abi.ToolRequest{Tool: "add", Args: object{"n": json.Number("9223372036854775806")}},
		abi.DelegateRequest{Profile: "helper", Tool: "add", Args: object{"n": json.Number("1")}},
		abi.SecretRequest{Name: "TOKEN"},
		abi.FetchRequest{Method: "GET", URL: "https://example.com/", Headers: map[string]string{"X-Token": "123"}},
		abi.LogRequest{Level: abi.LevelWarn, Message: "got 200"},
	}, host.Requests)
}

func TestNothingIsGrantedByDefaultAndTheCallGoesOn(t *testing.T) {
	host := toolHost(func(c *sdk.Call) (any, error) {
		_, errSecret := c.Secret("TOKEN")
		_, errFetch := c.Fetch(sdk.FetchRequest{URL: "https://example.com/"})
		var refused []bool
		for _, err := range []error{errSecret, errFetch, c.Tool("x", nil, nil), c.Tool("x", 5, nil), c.Tool("x", object{"n": json.Number("?")}, nil)} {
			assert.Error(t, err)
			_, ok := sdk.Refused(err)
			refused = append(refused, ok)
		}
		_, err := fs.ReadFile(c.Dir("/data"), "f")
		assert.ErrorIs(t, err, fs.ErrPermission)
		return refused, nil
	})
	var got []bool
	require.NoError(t, host.Tool("t", nil, &got))
	assert.Equal(t, []bool{true, true, true, false, false}, got)
}

func TestMistakesInADeclarationShowInDescribe(t *testing.T) {
	good := func(*sdk.Call, object) (int, error) { return 0, nil }
	tools := func(tools ...*sdk.Tool) *sdk.Plugin { return &sdk.Plugin{Name: "p", Tools: tools} }
	for want, plugin := range map[string]*sdk.Plugin{
		"has no Name":              {},
		"no Layer and no Tools":    tools(),
		"a tool has no name":       tools(sdk.NewTool("", sdk.Read, "", good)),
		`action "peek"`:            tools(sdk.NewTool("t", "peek", "", good)),
		`two tools are called "t"`: tools(sdk.NewTool("t", sdk.Read, "", good), sdk.NewTool("t", sdk.Write, "", good)),
		"not a string":             tools(sdk.NewTool("t", sdk.Read, "", func(*sdk.Call, string) (int, error) { return 0, nil })),
		"func() has no JSON form":  tools(sdk.NewTool("t", sdk.Read, "", func(*sdk.Call, object) (func(), error) { return nil, nil })),
		"layer config: a chan int": {Name: "p", Layer: sdk.NewLayer(func(*sdk.LayerCall, chan int) error { return nil })},
	} {
		_, err := (&sdktest.Host{Plugin: plugin}).Describe()
		assert.ErrorContains(t, err, want)
	}
}
