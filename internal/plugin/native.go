package plugin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/layers"
)

// LayerFunc is a layer written in Go by a program that embeds Lamina.
type LayerFunc func(ctx context.Context, host *Host, req abi.LayerRequest) (abi.LayerResult, error)

// ToolFunc is a tool written in Go by a program that embeds Lamina.
type ToolFunc func(ctx context.Context, host *Host, req abi.ToolRequest) (any, error)

// Native is one entry's use of a Go function. The function is not sandboxed, but
// gets copies of what a plugin would get, under the same authority and time limit.
type Native struct {
	Name    string
	Config  map[string]any
	Timeout time.Duration
	Nesting int
}

// Host is a Go function's way to the gateway. It works until its invocation ends.
type Host struct {
	caller  *gateway.Caller
	nesting int
	// invocation bounds every call, whatever context the function passes.
	invocation context.Context

	// calls is held for reading by each call, so that none outlives its invocation's record.
	calls sync.RWMutex
	ended bool
}

// Call asks for a tool, as profile if that is not empty. A refusal is an *abi.Error.
func (h *Host) Call(ctx context.Context, profile, tool string, args any) (any, error) {
	h.calls.RLock()
	defer h.calls.RUnlock()
	if h.ended {
		return nil, abi.Errorf(accp.PolicyDenied, "the invocation that this host was given to has ended")
	}
	value, err := jsonv.From(args, h.nesting)
	object, ok := value.(map[string]any)
	if err != nil || !ok && value != nil {
		return nil, abi.Errorf(accp.ToolSchemaMismatch, "the arguments must encode as a JSON object")
	} else if object == nil {
		object = map[string]any{}
	}
	bounded, cancel := context.WithCancel(h.invocation)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	var result any
	var f *failure.Failure
	if profile == "" {
		result, f = h.caller.Call(bounded, tool, object)
	} else {
		result, f = h.caller.Delegate(bounded, profile, tool, object)
	}
	if f != nil {
		return nil, f.Frame()
	}
	return jsonv.Clone(result), nil
}

// runNative calls fn, and gives up on it at the deadline. Go cannot stop it, but it can do nothing more through the host.
func runNative[T any](ctx context.Context, n Native, caller *gateway.Caller, code failure.Code, fn func(context.Context, *Host) (T, error)) (none T, _ error) {
	late := failure.New(failure.Timeout, "%s passed its limit of %s", n.Name, n.Timeout).By("limits.timeout_ms", "raise limits.timeout_ms in its entry")
	ctx, cancel := context.WithTimeoutCause(ctx, n.Timeout, late)
	host := &Host{caller: caller, nesting: n.Nesting, invocation: ctx}
	defer func() {
		cancel()
		host.calls.Lock()
		defer host.calls.Unlock()
		host.ended = true
	}()
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	go func() {
		o := outcome{err: errors.New("it ended its goroutine")}
		defer func() {
			if p := recover(); p != nil {
				o.err = fmt.Errorf("panic: %v", p)
			}
			done <- o
		}()
		o.value, o.err = fn(ctx, host)
	}()
	select {
	case o := <-done:
		if o.err == nil {
			return o.value, nil
		} else if ctx.Err() == nil {
			return none, reported(n.Name, code, o.err)
		}
	case <-ctx.Done():
	}
	return none, failure.Ended(ctx)
}

func cloneObject(object map[string]any) map[string]any { return jsonv.Clone(object).(map[string]any) }

// NativeLayer is a Go function as a layer.
type NativeLayer struct {
	Native
	Func LayerFunc
}

// Run implements layers.Layer.
func (l NativeLayer) Run(ctx context.Context, in *layers.Input) (layers.Output, error) {
	req := layerRequest(in, cloneObject(l.Config))
	req.Context, req.Control.BypassLayers = cloneObject(req.Context), slices.Clone(req.Control.BypassLayers)
	result, err := runNative(ctx, l.Native, in.Caller, failure.Layer, func(ctx context.Context, host *Host) (abi.LayerResult, error) {
		result, err := l.Func(ctx, host, req)
		if err != nil || result.Delta == nil {
			return result, err
		}
		delta, err := jsonv.From(result.Delta, l.Nesting+2)
		result.Delta, _ = delta.(map[string]any)
		return result, err
	})
	if err != nil {
		return layers.Output{}, err
	}
	return layerOutput(in, result)
}

// NativeTool is a Go function as a tool.
type NativeTool struct {
	Native
	Func ToolFunc
	Tool string
}

// Call implements gateway.Handler.
func (t NativeTool) Call(ctx context.Context, self *gateway.Caller, args map[string]any) (any, error) {
	req := abi.ToolRequest{Tool: t.Tool, Args: cloneObject(args), Config: cloneObject(t.Config)}
	return runNative(ctx, t.Native, self, failure.Tool, func(ctx context.Context, host *Host) (any, error) {
		result, err := t.Func(ctx, host, req)
		if err != nil {
			return nil, err
		}
		return jsonv.From(result, t.Nesting)
	})
}
