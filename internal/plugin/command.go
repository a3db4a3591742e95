package plugin

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"strings"
	"unicode/utf8"

	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/sandbox"
)

// Command is an unmodified WASI command as a tool: arguments on stdin, result on stdout.
type Command struct{ *Module }

// Call implements gateway.Handler.
func (c Command) Call(ctx context.Context, self *gateway.Caller, args map[string]any) (any, error) {
	v := invocation{Module: c.Module, caller: self, code: failure.Tool}
	output, f := v.run(ctx, sandbox.Call{Request: rawInput(args)})
	if f != nil {
		return nil, f
	}
	return v.rawOutput(output)
}

// rawInput is what a module that knows nothing of Lamina is given: the text of
// exactly {"input": "text"}, and otherwise the arguments as JSON.
func rawInput(args map[string]any) []byte {
	if text, ok := args["input"].(string); ok && len(args) == 1 {
		return []byte(text)
	}
	return jsonv.Append(nil, args)
}

// rawOutput reads such a module's output: as JSON if it is that, else as text, else as bytes.
func (v *invocation) rawOutput(output []byte) (any, error) {
	if !utf8.Valid(output) {
		hidden := v.Secrets.Hide(string(output))
		return map[string]any{"output_base64": base64.StdEncoding.EncodeToString([]byte(hidden))}, nil
	}
	text := bytes.TrimPrefix(output, []byte("\uFEFF"))
	if !json.Valid(text) {
		return v.Secrets.Hide(strings.TrimSuffix(string(text), "\n")), nil
	}
	result, err := jsonv.Parse(text, v.Limits.Nesting)
	if err != nil {
		return nil, failure.New(failure.Tool, "the output of %s cannot be used: %v", v.Name, err)
	}
	return v.Secrets.HideValue(result), nil
}
