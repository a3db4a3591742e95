// Package sdktest runs a plugin natively, for go test. Requests and replies
// pass through the same frames, sessions and checks as under the real host.
// There is no sandbox, and memory is not restored between calls.
package sdktest

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/sdk"
	"github.com/lamina-run/lamina/sdk/internal/shape"
)

// Host stands in for Lamina. Like Lamina it refuses whatever it was not told to grant.
type Host struct {
	Plugin *sdk.Plugin
	// Config is the entry's config: a map or a struct.
	Config any
	// Control holds the flags that a layer finds already set.
	Control abi.Control

	// Tools answers the plugin's tool calls and delegations, by the tool's name.
	Tools   map[string]func(args map[string]any) (any, error)
	Fetch   func(sdk.FetchRequest) (sdk.FetchResult, error)
	Secrets map[string]string
	// Dirs holds the folders of [sdk.Call.Dir], by the path that the plugin uses.
	Dirs map[string]fs.FS

	// Requests collects all that the plugin asked for, in order, log lines and refused requests included.
	Requests []abi.Message
}

// Outcome is what a layer did.
type Outcome struct {
	abi.LayerResult
	// Context is the context with the layer's delta applied.
	Context map[string]any
}

// Describe returns the plugin's account of itself, or the mistake in its declaration.
func (h *Host) Describe() (abi.Description, error) {
	var session accp.Session
	f, err := session.Decode(h.Plugin.Describe())
	if err != nil {
		return abi.Description{}, err
	}
	return abi.FromGuest.Description(f)
}

// Tool calls one of the plugin's tools with args (a map, a struct or a
// json.RawMessage) and stores its result in what result points to, unless that is nil.
// The tool's own failure is an *[sdk.Error].
func (h *Host) Tool(name string, args, result any) error {
	values, errArgs := object("arguments", args)
	config, errConfig := object("config", h.Config)
	if err := errors.Join(errArgs, errConfig); err != nil {
		return err
	}
	f, err := h.invoke(abi.ToolRequest{Tool: name, Args: values, Config: config})
	if err != nil {
		return err
	}
	answer, err := abi.FromGuest.ToolResult(f)
	if err != nil || result == nil {
		return err
	}
	return shape.Read(answer.Result, result, false)
}

// Layer runs the plugin's layer on context, which has the partitions "C0" to "C6" as its keys.
func (h *Host) Layer(context any) (Outcome, error) {
	values, errContext := object("context", context)
	config, errConfig := object("config", h.Config)
	if err := errors.Join(errContext, errConfig); err != nil {
		return Outcome{}, err
	}
	f, err := h.invoke(abi.LayerRequest{Layer: h.Plugin.Name, Config: config, Context: values, Control: h.Control})
	if err != nil {
		return Outcome{}, err
	}
	result, err := abi.FromGuest.LayerResult(f)
	if err != nil {
		return Outcome{}, err
	}
	return Outcome{LayerResult: result, Context: merge(values, result.Delta)}, nil
}

func object(what string, v any) (map[string]any, error) {
	plain, err := shape.Value(v)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", what, err)
	}
	m, ok := plain.(map[string]any)
	if !ok && plain != nil {
		return nil, fmt.Errorf("%s must be a JSON object, not a %T", what, v)
	}
	return m, nil
}

// merge applies a JSON merge patch to target.
func merge(target, patch map[string]any) map[string]any {
	if target == nil {
		target = map[string]any{}
	}
	for key, v := range patch {
		switch v := v.(type) {
		case nil:
			delete(target, key)
		case map[string]any:
			inner, _ := target[key].(map[string]any)
			target[key] = merge(inner, v)
		default:
			target[key] = v
		}
	}
	return target
}

func (h *Host) invoke(request abi.Message) (accp.Frame, error) {
	// Lamina would not load a plugin that cannot describe itself.
	if _, err := h.Describe(); err != nil {
		return accp.Frame{}, err
	}
	session := accp.Session{Agent: abi.HostAgent}
	f := request.Frame()
	frame, err := session.Append(nil, &f)
	if err != nil {
		return accp.Frame{}, err
	}
	var broken error
	reply := h.Plugin.Handle(sdk.Host{Dir: h.dir, Call: func(frame []byte) []byte {
		answer, err := h.exchange(&session, frame)
		broken = errors.Join(broken, err)
		return answer
	}}, frame)
	if broken != nil {
		return accp.Frame{}, broken
	}
	return session.Decode(reply)
}

// exchange answers one frame. Its error is a breach of the protocol, which fails the invocation.
func (h *Host) exchange(session *accp.Session, frame []byte) ([]byte, error) {
	asked, err := session.Decode(frame)
	if err != nil {
		return nil, err
	}
	request, err := abi.FromGuest.Request(asked)
	if err != nil {
		return nil, err
	}
	h.Requests = append(h.Requests, request)
	answer, err := h.answer(request)
	if err != nil {
		answer = abi.AsError(err, accp.ToolExecFailed)
	}
	f := answer.Frame()
	f.Meta.CorrelationID = asked.Meta.MessageID
	return session.Append(nil, &f)
}

func (h *Host) answer(request abi.Message) (abi.Message, error) {
	switch r := request.(type) {
	case abi.ToolRequest:
		return h.runTool(r.Tool, r.Args)
	case abi.DelegateRequest:
		return h.runTool(r.Tool, r.Args)
	case abi.FetchRequest:
		if h.Fetch == nil {
			return nil, refusal("fetching "+r.URL, "Fetch")
		}
		return h.Fetch(r)
	case abi.SecretRequest:
		if value, ok := h.Secrets[r.Name]; ok {
			return abi.SecretResult{Value: value}, nil
		}
		return nil, refusal("secret "+r.Name, "Secrets")
	}
	return abi.LogResult{}, nil
}

func (h *Host) runTool(name string, args map[string]any) (abi.Message, error) {
	run := h.Tools[name]
	if run == nil {
		return nil, refusal("tool "+name, "Tools")
	}
	result, err := run(args)
	if err == nil {
		result, err = shape.Value(result)
	}
	return abi.ToolResult{Result: result}, err
}

func refusal(what, field string) error {
	return &sdk.Error{Code: accp.PolicyDenied, Message: what + " is not granted", Rule: "sdktest", Hint: "set Host." + field}
}

func (h *Host) dir(path string) fs.FS {
	if dir := h.Dirs[path]; dir != nil {
		return dir
	}
	return ungranted{}
}

type ungranted struct{}

func (ungranted) Open(name string) (fs.File, error) {
	return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrPermission}
}
