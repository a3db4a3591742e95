// Package runtime embeds Lamina in a Go program: open a workspace, run tasks
// through it, and add layers and tools written in Go.
package runtime

import (
	"context"
	"fmt"
	"slices"

	"github.com/lamina-run/lamina/internal/engine"
	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/ingress"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/runtime/aee"
)

// Runtime is an open workspace. It is safe for concurrent use, and several
// processes may open one workspace at once.
type Runtime struct{ host *host.Host }

// Option configures Open.
type Option struct{ apply func(*host.Options) }

// WithCacheDir keeps compiled code in dir, which must be private to the user.
// The default is $LAMINA_CACHE, or else .lamina/cache in the workspace.
func WithCacheDir(dir string) Option {
	return Option{func(o *host.Options) { o.CacheDir = dir }}
}

// Open loads the workspace in dir: the folder that holds lamina.yaml. Its error
// lists every fault, each on a line with its file and place.
func Open(ctx context.Context, dir string, options ...Option) (*Runtime, error) {
	var opts host.Options
	opts.Workspace.Layers, opts.Workspace.Tools = map[string]plugin.LayerFunc{}, map[string]plugin.ToolFunc{}
	for _, option := range options {
		if option.apply != nil {
			option.apply(&opts)
		}
	}
	for name := range opts.Workspace.Layers {
		if slices.Contains(layers.Names(), name) {
			return nil, fmt.Errorf("%q is the name of a built-in layer; register the Go layer under another", name)
		}
	}
	h, err := host.Open(ctx, dir, opts)
	if err != nil {
		return nil, err
	}
	return &Runtime{h}, nil
}

// RunOption configures one Run.
type RunOption struct{ apply func(*runOptions) }

type runOptions struct{ principal, stack string }

// As runs the task for a principal, whom the caller has authenticated. The default is "local".
func As(principal string) RunOption {
	return RunOption{func(o *runOptions) { o.principal = principal }}
}

// OnStack runs the task on a stack. The default is its route's, or else "default".
func OnStack(id string) RunOption { return RunOption{func(o *runOptions) { o.stack = id }} }

// Run takes a task through a stack, and returns once its record is durable.
//
// A task that is malformed, refused or fails gives an envelope of type
// aee.Error and a nil error, since it ran and was recorded. The error is for a
// closed Runtime or an unknown stack.
func (r *Runtime) Run(ctx context.Context, task aee.Envelope, options ...RunOption) (aee.Envelope, error) {
	opts := runOptions{principal: "local"}
	for _, option := range options {
		if option.apply != nil {
			option.apply(&opts)
		}
	}
	gen, release, err := r.host.Acquire()
	if err != nil {
		return aee.Envelope{}, err
	}
	defer release()
	req := engine.Request{Task: ingress.Parser{Limits: gen.Config.Limits}.Envelope(task), Principal: opts.principal}
	if opts.stack != "" {
		if req.Stack, err = gen.Stack(opts.stack); err != nil {
			return aee.Envelope{}, err
		}
	}
	answer := r.host.Engine.Run(ctx, gen, req).Envelope
	// Parts of a payload may be the configuration's own, and the caller is free to change it.
	answer.Payload = jsonv.Clone(answer.Payload).(map[string]any)
	return answer, nil
}

// Reload reads the workspace again. Runs under way end on the configuration
// that they began with. If it returns an error, the last good one stays.
func (r *Runtime) Reload(ctx context.Context) error { return r.host.Reload(ctx) }

// Close refuses new runs, waits for those under way and frees everything.
func (r *Runtime) Close() error { return r.host.Close() }
