// Command scripted is a tool that asks the host for whatever its arguments say.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/lamina-run/lamina/sdk"
)

type args struct {
	URL     string            `json:"url,omitempty"`
	Method  string            `json:"method,omitempty"`
	Headers map[string]string `json:"headers,omitempty"`
	Body    string            `json:"body,omitempty"`
	// Secret is read, then printed, logged, passed to Tool and returned.
	Secret string `json:"secret,omitempty"`
	Tool   string `json:"tool,omitempty"`
	Read   string `json:"read,omitempty"`
	Write  string `json:"write,omitempty"`
	Print  string `json:"print,omitempty"`
	Spin   bool   `json:"spin,omitempty"`
}

type result struct {
	// Calls counts the calls that this instance remembers.
	Calls   int    `json:"calls"`
	Status  int    `json:"status,omitempty"`
	Text    string `json:"text,omitempty"`
	Length  int    `json:"length,omitempty"`
	Refusal string `json:"refusal,omitempty"`
}

var calls int

func run(c *sdk.Call, in args) (result, error) {
	calls++
	out := result{Calls: calls}
	var err error
	switch {
	case in.URL != "":
		var response sdk.FetchResult
		response, err = c.Fetch(sdk.FetchRequest{Method: in.Method, URL: in.URL, Headers: in.Headers, Body: []byte(in.Body)})
		out.Status, out.Text = response.Status, string(response.Body)+response.Headers["x-echo"]
	case in.Secret != "":
		out.Text, err = c.Secret(in.Secret)
		out.Length = len(out.Text)
		half := len(out.Text) / 2
		fmt.Print(out.Text[:half])
		fmt.Println(out.Text[half:])
		c.Logf(sdk.LevelInfo, "the secret is %s", out.Text)
	case in.Read != "":
		var data []byte
		data, err = os.ReadFile(in.Read)
		out.Text = string(data)
	case in.Write != "":
		err = os.WriteFile(in.Write, []byte(in.Body), 0o644)
	case in.Print != "":
		fmt.Fprintln(os.Stderr, in.Print)
	}
	if err == nil && in.Tool != "" {
		var inner result
		err = c.Tool(in.Tool, args{Body: out.Text}, &inner)
		out.Refusal = inner.Refusal
	}
	for in.Spin {
		calls++
	}
	if refusal, ok := errors.AsType[*sdk.Error](err); ok {
		out.Refusal = fmt.Sprintf("%s %s | %s", refusal.Code, refusal.Message, refusal.Hint)
	} else if err != nil {
		out.Refusal = err.Error()
	}
	return out, nil
}

func init() {
	sdk.Serve(&sdk.Plugin{Name: "scripted", Version: "2.0", Tools: []*sdk.Tool{sdk.NewTool("run", sdk.Read, "Does as it is told.", run)}})
}

func main() {}
