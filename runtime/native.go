package runtime

import (
	"context"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/plugin"
)

// LayerFunc is a layer written in Go. It is not sandboxed, but it sees, changes
// and calls only what its stack entry allows, as a Wasm layer does. It may be
// called from several goroutines at once, and should return when ctx ends.
type LayerFunc func(ctx context.Context, host Host, req abi.LayerRequest) (abi.LayerResult, error)

// ToolFunc is a tool written in Go, on the same terms as a LayerFunc. Its
// result is anything that encoding/json can marshal.
type ToolFunc func(ctx context.Context, host Host, req abi.ToolRequest) (any, error)

// WithLayer makes layer available to stacks as the ref builtin:name.
func WithLayer(name string, layer LayerFunc) Option {
	return Option{func(o *host.Options) {
		o.Workspace.Layers[name] = func(ctx context.Context, h *plugin.Host, req abi.LayerRequest) (abi.LayerResult, error) {
			return layer(ctx, Host{h}, req)
		}
	}}
}

// WithTool makes tool available to entries under tools as the ref builtin:name.
func WithTool(name string, tool ToolFunc) Option {
	return Option{func(o *host.Options) {
		o.Workspace.Tools[name] = func(ctx context.Context, h *plugin.Host, req abi.ToolRequest) (any, error) {
			return tool(ctx, Host{h}, req)
		}
	}}
}

// Host is how a Go layer or tool calls other tools. It works until that layer or tool returns.
type Host struct{ host *plugin.Host }

// Call asks the gateway for a tool, which needs a profile in the caller's
// entry. args must marshal to a JSON object. A refusal or failure is an *abi.Error.
func (h Host) Call(ctx context.Context, tool string, args any) (any, error) {
	return h.host.Call(ctx, "", tool, args)
}

// Delegate is Call as profile, one link further down the chain.
func (h Host) Delegate(ctx context.Context, profile, tool string, args any) (any, error) {
	return h.host.Call(ctx, profile, tool, args)
}
