package abi_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
)

const meta = "[mid:49679033e07c,seq:1,ts:0]"

// read picks the reader that a peer would use for f.
func read(from abi.Sender, f accp.Frame) (abi.Message, error) {
	if f.Intent != accp.Done && f.Intent != accp.Fail {
		return from.Request(f)
	}
	switch f.Operation {
	case "layer":
		return from.LayerResult(f)
	case "fetch":
		return from.FetchResult(f)
	case "secret":
		return from.SecretResult(f)
	case "log":
		return from.LogResult(f)
	case "describe":
		return from.Description(f)
	}
	m, err := from.ToolResult(f)
	if failure, ok := errors.AsType[*abi.Error](err); ok {
		return failure, nil
	}
	return m, err
}

func frame(t *testing.T, body string) accp.Frame {
	t.Helper()
	f, err := accp.Decode([]byte("@p>" + body + meta))
	require.NoError(t, err, body)
	return f
}

func overTheWire(t *testing.T, m abi.Message) accp.Frame {
	t.Helper()
	sender, f := accp.Session{Agent: "p"}, m.Frame()
	wire, err := sender.Append(nil, &f)
	require.NoError(t, err)
	f, err = accp.Decode(wire)
	require.NoError(t, err)
	return f
}

func TestEveryShapeSurvivesTheWire(t *testing.T) {
	object := map[string]any{"a.b": json.Number("1.50"), "none": nil}
	control := abi.Control{HaltPipeline: true, RequireHITL: true, BranchTo: "BR.x", BypassLayers: []string{"L5"}}
	for from, messages := range map[abi.Sender][]abi.Message{
		abi.FromHost: {
			abi.LayerRequest{Layer: "42", Config: object, Context: object, Control: control},
			abi.ToolRequest{Tool: "t", Args: object, Config: object},
			abi.FetchResult{Status: 404, Headers: map[string]string{"Content-Length": "2"}, Body: []byte{0xFF, 0}},
			abi.SecretResult{}, abi.SecretResult{Value: "12345"}, abi.LogResult{},
		},
		abi.FromGuest: {
			abi.LayerResult{},
			abi.LayerResult{Decisions: []abi.Decision{{Code: "X", Reason: "two words"}, {Code: "Y"}}, Delta: object, Control: control, Refs: []string{"r"}},
			abi.ToolRequest{Tool: "t", Args: map[string]any{}}, abi.DelegateRequest{Profile: "p", Tool: "t", Args: object},
			abi.ToolResult{}, abi.ToolResult{Result: object},
			abi.FetchRequest{Method: "POST", URL: "https://example.com/?a=b", Body: []byte("é")},
			abi.SecretRequest{Name: "TOKEN"}, abi.LogRequest{Level: abi.LevelWarn, Message: "careful"},
			abi.Errorf(accp.Timeout, "late"),
			&abi.Error{Code: accp.BudgetExceeded, Message: "m", Rule: "r", Hint: "h", ADCS: &abi.ADCSError{Error: "BUDGET", Code: -32002, RemainingBudgetCents: new(int64)}},
			&abi.Error{Code: accp.PolicyDenied, ADCS: &abi.ADCSError{Error: "CYCLE", Code: -32003}},
			abi.Description{Name: "n"},
			abi.Description{
				Name: "n", Version: "1.0", Layer: true,
				Tools:  []abi.ToolInfo{{Name: "t", Description: "d", Action: abi.ActionRead, InputSchema: object, OutputSchema: object}, {Name: "u"}},
				Grants: abi.Grants{Dirs: []abi.Dir{{Guest: "/d", Write: true}}, Hosts: []string{"h:1"}, Secrets: []string{"S"}},
			},
		},
	} {
		for _, m := range messages {
			got, err := read(from, overTheWire(t, m))
			require.NoError(t, err, "%#v", m)
			assert.Equal(t, m, got)
		}
	}
}

var lies = map[string]string{
	`done:layer{verdict:allow}`:                         `E1004: done:layer: field "verdict" is unknown; the fields are decisions, delta, control, refs`,
	`done:layer{control:{halt:true}}`:                   `"control.halt" is unknown`,
	`done:layer{control:{halt_pipeline:"true"}}`:        `"control.halt_pipeline" must be true or false, not a string`,
	`done:layer{control:{bypass_layers:[a,1]}}`:         `"control.bypass_layers[1]" must be a string, not a number`,
	`done:layer{decisions:{code:X}}`:                    `"decisions" must be an array, not a map`,
	`done:layer{decisions:[{code:X},~]}`:                `"decisions[1]" must be a map, not null`,
	`done:layer{decisions:[{reason:y}]}`:                `"decisions[0].code" is required`,
	`done:layer{decisions:[{code:X,layer:L3}]}`:         `"decisions[0].layer" is unknown`,
	`done:layer{delta:[]}`:                              `"delta" must be a map, not an array`,
	`done:layer{delta:{C3:{k:[$cold.x]}}}`:              `E2001: done:layer: field "delta" holds a $reference`,
	`done:layer{_x__1B_5B2J:1}`:                         `"\x1b[2J" is unknown`,
	`done:tool{schema:TC}`:                              `"res" is required`,
	`done:tool{res:$x}`:                                 `"res" holds a $reference`,
	`done:tool{res:1|schema:ER}`:                        `E1003: done:tool: field "schema" must be TC`,
	`done:tool{res:1|stat:failed}`:                      `"stat" must be ok`,
	`done:other{}`:                                      `E1002: expected done:tool or fail:error, got "done:other"`,
	`fail:error{code:DENIED}`:                           `"code" must be E and four digits`,
	`fail:error{code:E2003|adcs:{error:B,code:.5}}`:     `"adcs.code" must be an integer, not a string`,
	`fail:error{code:E2003|adcs:{error:B,code:1.5}}`:    `"adcs.code" must be a 64-bit integer`,
	`req:tool{args:{}}`:                                 `"tool" is required`,
	`req:tool{tool:t|config:{}}`:                        `"config" is unknown`,
	`req:tool{tool:$t}`:                                 `"tool" must be a string, not a reference`,
	`req:layer{layer:L3}`:                               `E1002: unknown request "req:layer"`,
	`req:delegate{profile:p|tool:t}`:                    `unknown request`,
	`esc:delegate{tool:t}`:                              `"profile" is required`,
	`req:fetch{url:u|headers:{A:1}}`:                    `"headers.A" must be a string`,
	`req:fetch{url:u|body:a|body_base64:YQ==}`:          `"body_base64" cannot be given with body`,
	`req:fetch{url:u|body_base64:!}`:                    `"body_base64" is not base64`,
	`req:log{level:fatal}`:                              `"level" must be debug or info or warn or error`,
	`req:secret{name:""}`:                               `"name" is required`,
	`done:describe{name:n|tools:[{name:t},{name:t}]}`:   `"tools[1].name" repeats the tool "t"`,
	`done:describe{name:n|tools:[{name:t,action:fly}]}`: `"tools[0].action" must be read or write or irreversible`,
	`done:describe{name:n|grants:{dirs:[{host:/}]}}`:    `"grants.dirs[0].guest" is required`,
}

func TestGuestThatLiesIsToldWhichField(t *testing.T) {
	for body, want := range lies {
		m, err := read(abi.FromGuest, frame(t, body))
		var violation *accp.Error
		require.ErrorAs(t, err, &violation, body)
		assert.Contains(t, err.Error(), want)
		assert.Zero(t, m)
	}
}

func TestGuestIgnoresKeysThatTheHostAdds(t *testing.T) {
	got, err := abi.FromHost.Request(frame(t, `req:layer{layer:L|deadline:5|control:{halt_pipeline:true,later:1}}`))
	require.NoError(t, err)
	assert.Equal(t, abi.LayerRequest{Layer: "L", Control: abi.Control{HaltPipeline: true}}, got)
}

func TestNullStandsForAnAbsentField(t *testing.T) {
	got, err := abi.FromGuest.LayerResult(frame(t, `done:layer{decisions:~|delta:~|control:{branch_to:~}}`))
	require.NoError(t, err)
	assert.Zero(t, got)
}

func TestErrorsAlwaysEncode(t *testing.T) {
	_, decodeErr := accp.Decode([]byte("x"))
	for err, want := range map[error]abi.Error{
		errors.New("bad \xff byte"):                                    {Code: accp.ToolExecFailed, Message: "bad \uFFFD byte", Retry: true},
		fmt.Errorf("wrapped: %w", abi.Errorf(accp.PolicyDenied, "no")): {Code: accp.PolicyDenied, Message: "no"},
		decodeErr: {Code: accp.ParseError, Message: `byte 0: expected "@", found "x"`},
	} {
		got, err := read(abi.FromHost, overTheWire(t, abi.AsError(err, accp.ToolExecFailed)))
		require.NoError(t, err)
		assert.Equal(t, &want, got)
	}
}

func FuzzGuestFrame(f *testing.F) {
	for body := range lies {
		f.Add(body)
	}
	f.Add(`done:layer{decisions:[{code:X,reason:y}]|delta:{C3:{k:v}}|control:{require_hitl:true}}`)
	f.Fuzz(func(t *testing.T, body string) {
		f, err := accp.Decode([]byte("@p>" + body + meta))
		if err != nil {
			return
		}
		m, err := read(abi.FromGuest, f)
		if err != nil {
			return
		}
		again, err := read(abi.FromGuest, overTheWire(t, m))
		require.NoError(t, err)
		require.Equal(t, overTheWire(t, m).Params, overTheWire(t, again).Params)
	})
}
