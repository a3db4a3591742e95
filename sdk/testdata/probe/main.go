// Probe is a guest for what only real WebAssembly can show.
package main

import (
	"strings"

	"github.com/lamina-run/lamina/sdk"
)

var random = sdk.Rand()

type args struct {
	Text  string `json:"text,omitempty"`
	Times int    `json:"times,omitempty"`
}

func init() {
	sdk.Serve(&sdk.Plugin{Name: "probe", Tools: []*sdk.Tool{
		sdk.NewTool("random", sdk.Read, "", func(*sdk.Call, args) (uint64, error) { return random.Uint64(), nil }),
		sdk.NewTool("repeat", sdk.Read, "", func(_ *sdk.Call, in args) (string, error) { return strings.Repeat(in.Text, in.Times), nil }),
	}})
}

func main() {}
