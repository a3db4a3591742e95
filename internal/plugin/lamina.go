package plugin

import (
	"context"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/layers"
)

// Layer is a module that speaks the Lamina ABI, as a layer.
type Layer struct{ *Module }

// Run implements layers.Layer.
func (l Layer) Run(ctx context.Context, in *layers.Input) (layers.Output, error) {
	s := session{invocation: invocation{Module: l.Module, caller: in.Caller, code: failure.Layer}}
	frame, f := s.exchange(ctx, layerRequest(in, l.Config))
	if f != nil {
		return layers.Output{}, f
	}
	result, err := abi.FromGuest.LayerResult(frame)
	if err != nil {
		return layers.Output{}, s.answerFailure(err)
	}
	return layerOutput(in, result)
}

func layerRequest(in *layers.Input, config map[string]any) abi.LayerRequest {
	return abi.LayerRequest{Layer: in.Node.ID, Config: config, Context: in.Node.Grant.View(in.Context), Control: in.Control}
}

func layerOutput(in *layers.Input, result abi.LayerResult) (layers.Output, error) {
	delta, err := bundle.ParseDelta(result.Delta, in.Config.Limits.Nesting)
	if err != nil {
		return layers.Output{}, failure.New(failure.Layer, "the delta of %s was refused: %v", in.Node.ID, err)
	}
	return layers.Output{Decisions: result.Decisions, Delta: delta, Control: result.Control, Refs: result.Refs}, nil
}

// Tool is one tool of a module that speaks the Lamina ABI.
type Tool struct {
	*Module
	// Export is the module's own name for the tool.
	Export string
}

// Call implements gateway.Handler.
func (t Tool) Call(ctx context.Context, self *gateway.Caller, args map[string]any) (any, error) {
	s := session{invocation: invocation{Module: t.Module, caller: self, code: failure.Tool}}
	frame, f := s.exchange(ctx, abi.ToolRequest{Tool: t.Export, Args: args, Config: t.Config})
	if f != nil {
		return nil, f
	}
	result, err := abi.FromGuest.ToolResult(frame)
	if err != nil {
		return nil, s.answerFailure(err)
	}
	if err := jsonv.Check(result.Result, t.Limits.Nesting); err != nil {
		return nil, failure.New(failure.Tool, "the result of %s %v", t.Name, err)
	}
	return result.Result, nil
}
