// Command words is a small typical tool: it applies a regular expression to a text.
package main

import (
	"regexp"

	"github.com/lamina-run/lamina/sdk"
)

type args struct {
	Text string `json:"text"`
}

type result struct {
	Words int `json:"words"`
}

var word = regexp.MustCompile(`\w+`)

func count(_ *sdk.Call, in args) (result, error) {
	return result{len(word.FindAllStringIndex(in.Text, -1))}, nil
}

func init() {
	sdk.Serve(&sdk.Plugin{Name: "words", Tools: []*sdk.Tool{sdk.NewTool("words", sdk.Read, "Counts words.", count)}})
}

func main() {}
