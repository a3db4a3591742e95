package sdk

import (
	"fmt"
	"reflect"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/sdk/internal/shape"
)

// Layer is a step of a stack.
type Layer struct {
	run func(*LayerCall) error
	err error
}

// NoConfig is the configuration of a layer that takes none.
type NoConfig struct{}

// NewLayer declares a layer. The stack entry's config is read into Config
// under the rules of [NewTool]. An error from run fails the layer, and nothing that it set is sent.
func NewLayer[Config any](run func(*LayerCall, Config) error) *Layer {
	layer := &Layer{run: func(l *LayerCall) error {
		var config Config
		if err := l.Config(&config); err != nil {
			return err
		}
		return run(l, config)
	}}
	if _, err := shape.Of(reflect.TypeFor[Config]()); err != nil {
		layer.err = defect("layer config: %v", err)
	}
	return layer
}

func (layer *Layer) handle(c *Call, request abi.LayerRequest) (abi.Message, error) {
	c.config = request.Config
	l := &LayerCall{Call: c, ID: request.Layer, Control: request.Control, context: request.Context}
	if err := layer.run(l); err != nil {
		return nil, err
	}
	if l.err != nil {
		return nil, l.err
	}
	l.result.Delta = diff(request.Context, l.context)
	return l.result, nil
}

// LayerCall is one run of a layer. Its paths are dotted, such as
// "C2.input.cluster", and start with a partition from C0 to C6.
type LayerCall struct {
	*Call
	// ID is the layer's id in the stack.
	ID string
	// Control holds the flags that earlier layers set. Changing it has no effect.
	Control abi.Control

	context map[string]any
	result  abi.LayerResult
	err     error
}

// Get returns a copy of the value at path, or nil if there is none or the
// layer may not read it. Numbers are json.Number. A path may index an array: "C3.nodes.0".
func (l *LayerCall) Get(path string) any {
	v, _ := shape.Value(lookup(l.context, path)) // The context holds plain values only.
	return v
}

// Text returns the string at path, or "" if there is none.
func (l *LayerCall) Text(path string) string {
	s, _ := lookup(l.context, path).(string)
	return s
}

// Read stores the value at path in what dst points to, ignoring fields that
// dst lacks. If there is no value, dst is left as it is.
func (l *LayerCall) Read(path string, dst any) error {
	if err := shape.Read(l.Get(path), dst, false); err != nil {
		return defect("reading %s: %v", path, err)
	}
	return nil
}

// Set replaces the value at path, and later reads see it. The host is sent
// only what differs, as a JSON merge patch, in which a new null removes its
// key. A bad path or value fails the layer when it returns.
func (l *LayerCall) Set(path string, value any) {
	v, err := shape.Value(value)
	if err == nil {
		var changed map[string]any
		if changed, err = replace(l.context, path, v); err == nil {
			l.context = changed
		}
	}
	if err != nil && l.err == nil {
		l.err = defect("setting %q: %v", path, err)
	}
}

// Delete removes the value at path.
func (l *LayerCall) Delete(path string) { l.Set(path, nil) }

// Decide records a decision in the trace, under a code such as "PII_MASKED".
func (l *LayerCall) Decide(code, format string, args ...any) {
	l.result.Decisions = append(l.result.Decisions, abi.Decision{Code: code, Reason: fmt.Sprintf(format, args...)})
}

// Cite records references to what the layer relied on.
func (l *LayerCall) Cite(refs ...string) { l.result.Refs = append(l.result.Refs, refs...) }

// Halt asks the host to run no further work.
func (l *LayerCall) Halt() { l.result.Control.HaltPipeline = true }

// RequireHITL asks the host to wait for a person.
func (l *LayerCall) RequireHITL() { l.result.Control.RequireHITL = true }

// BranchTo asks the host to go on at the layer id.
func (l *LayerCall) BranchTo(id string) { l.result.Control.BranchTo = id }

// Bypass asks the host to skip layers, which the stack's bypass policy must allow.
func (l *LayerCall) Bypass(ids ...string) {
	l.result.Control.BypassLayers = append(l.result.Control.BypassLayers, ids...)
}
