package abi_test

import (
	"fmt"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
)

// The host's side of one tool call.
func Example() {
	session := accp.Session{Agent: abi.HostAgent}
	request := abi.ToolRequest{Tool: "text.upper", Args: map[string]any{"text": "hi"}}.Frame()
	if _, err := session.Append(nil, &request); err != nil {
		panic(err)
	}

	reply, err := session.Decode([]byte(`@plugin>done:tool{res:HI|schema:TC}[mid:00000000000a,seq:1,ts:0]`))
	if err != nil {
		panic(err)
	}
	fmt.Println(abi.FromGuest.ToolResult(reply))
	// Output: {HI} <nil>
}

func ExampleSender_LayerResult() {
	f, _ := accp.Decode([]byte(`@plugin>done:layer{control:{halt_pipeline:yes}}[mid:00000000000a,seq:1,ts:0]`))
	_, err := abi.FromGuest.LayerResult(f)
	fmt.Println(err)
	// Output: E1004: done:layer: field "control.halt_pipeline" must be true or false, not a string
}
