package sdk

import (
	"fmt"
	"io/fs"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/sdk/internal/shape"
)

// Call is one invocation, and the plugin's only way to ask the host for
// anything. It is valid until the handler returns, on one goroutine at a time.
type Call struct {
	host    Host
	session accp.Session
	config  map[string]any
}

type (
	// FetchRequest is an HTTP request.
	FetchRequest = abi.FetchRequest
	// FetchResult is an HTTP response.
	FetchResult = abi.FetchResult
)

// The levels for [Call.Logf].
const (
	LevelDebug = abi.LevelDebug
	LevelInfo  = abi.LevelInfo
	LevelWarn  = abi.LevelWarn
	LevelError = abi.LevelError
)

// Config stores the entry's config in the struct that dst points to, under the rules for a tool's arguments.
func (c *Call) Config(dst any) error {
	if err := shape.Read(c.config, dst, true); err != nil {
		return defect("config %v", err)
	}
	return nil
}

// Tool calls a tool with args, a struct or map, and stores its result in what
// result points to. Either may be nil. Fields that result lacks are ignored.
func (c *Call) Tool(name string, args, result any) error {
	values, err := arguments(name, args)
	if err != nil {
		return err
	}
	return c.runTool(name, abi.ToolRequest{Tool: name, Args: values}, result)
}

// Delegate is [Call.Tool] as the agent profile, one link further down the delegation chain.
func (c *Call) Delegate(profile, name string, args, result any) error {
	values, err := arguments(name, args)
	if err != nil {
		return err
	}
	return c.runTool(name, abi.DelegateRequest{Profile: profile, Tool: name, Args: values}, result)
}

func arguments(tool string, args any) (map[string]any, error) {
	v, err := shape.Value(args)
	if err != nil {
		return nil, BadArgs("calling %s: argument %v", tool, err)
	}
	values, ok := v.(map[string]any)
	if !ok && v != nil {
		return nil, BadArgs("calling %s: arguments must be a struct or a map, not a %T", tool, args)
	}
	return values, nil
}

func (c *Call) runTool(name string, request abi.Message, result any) error {
	answer, err := ask(c, request, abi.FromHost.ToolResult)
	if err != nil || result == nil {
		return err
	}
	if err := shape.Read(answer.Result, result, false); err != nil {
		return abi.Errorf(accp.InvalidType, "calling %s: result %v", name, err)
	}
	return nil
}

// Fetch has the host make an HTTP request to a granted host. An error status is a result, not an error.
func (c *Call) Fetch(request FetchRequest) (FetchResult, error) {
	return ask(c, request, abi.FromHost.FetchResult)
}

// Secret returns the value of a granted secret.
func (c *Call) Secret(name string) (string, error) {
	answer, err := ask(c, abi.SecretRequest{Name: name}, abi.FromHost.SecretResult)
	return answer.Value, err
}

// Logf writes a line to the plugin's log. It counts as one host call.
func (c *Call) Logf(level abi.Level, format string, args ...any) {
	// A line that the host refuses has nowhere else to go.
	_, _ = ask(c, abi.LogRequest{Level: level, Message: fmt.Sprintf(format, args...)}, abi.FromHost.LogResult)
}

// Dir returns the granted folder at path, for reading. Package os reaches the
// same files, and can write, but only Dir can be replaced in a test.
func (c *Call) Dir(path string) fs.FS { return c.host.Dir(path) }

func ask[T any](c *Call, request abi.Message, read func(accp.Frame) (T, error)) (answer T, err error) {
	frame, err := c.encode(request, "")
	var f accp.Frame
	if err == nil {
		f, err = c.session.Decode(c.host.Call(frame))
	}
	if err == nil {
		answer, err = read(f)
	}
	if err != nil {
		return answer, abi.AsError(err, accp.InternalError)
	}
	return answer, nil
}

func (c *Call) encode(m abi.Message, cid string) ([]byte, error) {
	f := m.Frame()
	f.Meta.CorrelationID = cid
	return c.session.Append(make([]byte, 0, 512), &f)
}
