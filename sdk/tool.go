package sdk

import (
	"reflect"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/sdk/internal/shape"
)

// What a tool does to the world.
const (
	Read         = abi.ActionRead
	Write        = abi.ActionWrite
	Irreversible = abi.ActionIrreversible
)

// Tool is a function that callers reach through the host.
type Tool struct {
	info    abi.ToolInfo
	in, out *shape.Shape
	run     func(c *Call, args map[string]any) (any, error)
	err     error
}

// NewTool declares a tool whose JSON Schemas come from In and Out.
//
// Fields are named by their json tags, and are required unless they are
// pointers or have omitempty, omitzero or a default. These tags become the
// keywords of the same names: description, default, enum (comma-separated),
// minimum, maximum, minLength, maxLength, pattern, format, minItems and
// maxItems. Arguments that do not fit, or are unknown, never reach run.
func NewTool[In, Out any](name string, action abi.Action, description string, run func(*Call, In) (Out, error)) *Tool {
	t := &Tool{info: abi.ToolInfo{Name: name, Description: description, Action: action}}
	t.run = func(c *Call, args map[string]any) (any, error) {
		var in In
		if err := shape.Read(args, &in, true); err != nil {
			return nil, BadArgs("argument %v", err)
		}
		return run(c, in)
	}
	var err error
	if t.in, err = shape.Of(reflect.TypeFor[In]()); err == nil {
		t.out, err = shape.Of(reflect.TypeFor[Out]())
	}
	switch {
	case name == "":
		t.err = defect("a tool has no name")
	case action != Read && action != Write && action != Irreversible:
		t.err = defect("tool %s: action %q is not read, write or irreversible", name, action)
	case err != nil:
		t.err = defect("tool %s: %v", name, err)
	case !t.in.Object():
		t.err = defect("tool %s: arguments must be a struct or a map, not a %s", name, reflect.TypeFor[In]())
	}
	return t
}

func (t *Tool) describe() abi.ToolInfo {
	info := t.info
	info.InputSchema, info.OutputSchema = t.in.InputSchema(), t.out.OutputSchema()
	info.InputSchema["type"] = "object"
	return info
}

func (t *Tool) handle(c *Call, request abi.ToolRequest) (abi.Message, error) {
	if t.err != nil {
		return nil, t.err
	}
	c.config = request.Config
	out, err := t.run(c, request.Args)
	if err != nil {
		return nil, failure(err, accp.ToolExecFailed)
	}
	if out, err = shape.Value(out); err != nil {
		return nil, defect("result %v", err)
	}
	return abi.ToolResult{Result: out}, nil
}

// Prepare analyses T ahead of time. Call it from init for the types that a
// plugin passes to [Call.Config], [Call.Tool], [LayerCall.Read] or
// [LayerCall.Set]; otherwise the analysis is lost with the rest of memory and
// repeated on every call. [NewTool] and [NewLayer] prepare their own types.
func Prepare[T any]() {
	_, _ = shape.Of(reflect.TypeFor[T]()) // An unusable type is reported where it is used.
}
