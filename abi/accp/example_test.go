package accp_test

import (
	"fmt"

	"github.com/lamina-run/lamina/abi/accp"
)

func ExampleEncode() {
	wire, err := accp.Encode(accp.Frame{
		Agent: "planner", Intent: accp.Request, Operation: "tool",
		Params: accp.Params{
			{Key: "tool", Value: "search"},
			{Key: "args", Value: map[string]any{"q": "two words", "min.score": 1e-9}},
		},
		Meta: accp.Meta{MessageID: "49679033e07c", Sequence: 1, Timestamp: 1714000000},
	})
	fmt.Println(string(wire), err)
	// Output: @planner>req:tool{tool:search|args:{_x_min_2Escore:"1e-9"n,q:"two_words"}}[mid:49679033e07c,seq:1,ts:1714000000] <nil>
}

func ExampleDecode() {
	f, _ := accp.Decode([]byte(`@search>done:tool{res:{hits:2}}[mid:49679033e07c,seq:1,ts:1714000000]`))
	fmt.Println(f.Params.Get("res"))

	_, err := accp.Decode([]byte(`@search>done:tool{res:two words}`))
	fmt.Println(err)
	// Output:
	// map[hits:2] true
	// E1001: byte 25: expected "|" or "}", found " "
}

func ExampleSession() {
	sender, receiver := accp.Session{Agent: "host"}, accp.Session{}
	wire, _ := sender.Append(nil, &accp.Frame{Intent: accp.Query, Operation: "status"})

	f, err := receiver.Decode(wire)
	fmt.Println(f.Meta.Sequence, err)

	_, err = receiver.Decode(wire)
	fmt.Println(err.(*accp.Error).Code.Name()) //nolint:errorlint // Decode does not wrap.
	// Output:
	// 1 <nil>
	// DUPLICATE
}
