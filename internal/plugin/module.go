// Package plugin runs code that is not the host's own as layers and tools: Wasm
// modules in the sandbox, and the functions of a Go program that embeds Lamina.
// It carries their requests to the gateway and trusts nothing that they say.
package plugin

import (
	"context"
	"errors"
	"fmt"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/egress"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/secret"
)

// Module is one entry's use of a loaded Wasm module.
type Module struct {
	// Name is the entry's, such as "tool backup.status".
	Name    string
	Entry   *config.Plugin
	Config  map[string]any
	Sandbox *sandbox.Plugin
	// Writes says that the entry has a writable folder or file.
	Writes  bool
	Egress  *egress.Client
	Secrets *secret.Set
	Limits  config.Limits
}

// Describe returns a Lamina module's account of itself, or nil if it gives none.
func Describe(ctx context.Context, p *sandbox.Plugin) (*abi.Description, error) {
	reply, err := p.Describe(ctx)
	if err != nil || reply == nil {
		return nil, err
	}
	var session accp.Session
	frame, err := session.Decode(reply)
	if err != nil {
		return nil, fmt.Errorf("its description is not a valid frame: %w", err)
	}
	description, err := abi.FromGuest.Description(frame)
	if err != nil {
		return nil, fmt.Errorf("its description is malformed: %w", err)
	}
	return &description, nil
}

// invocation is one call of a module.
type invocation struct {
	*Module
	caller *gateway.Caller
	// code is what a fault of the module counts as: a failed tool or a failed layer.
	code failure.Code
	logs logs
}

// run calls the sandbox on the caller's account, and records what the guest printed.
func (v *invocation) run(ctx context.Context, call sandbox.Call) ([]byte, *failure.Failure) {
	principal := v.caller.Principal().ID
	call.ReadOnly, call.Budget = v.caller.ReadOnly(), v.caller
	call.Log = v.logs.write
	// Entries share a module, and one that keeps failing must not shut out the others.
	call.Caller = principal + "\x00" + v.Name
	switch v.Entry.Instance {
	case sandbox.PerRun:
		call.Key = v.caller.Trace().RunID()
	case sandbox.PerPrincipal:
		call.Key = principal
	}
	if v.Writes && !call.ReadOnly {
		if f := v.caller.BeforeWrite(ctx); f != nil {
			return nil, f
		}
	}
	result, err := v.Sandbox.Invoke(ctx, call)
	v.caller.NoteMemory(result.MemoryBytes)
	v.logs.record(v.caller, v.Name)
	if err != nil {
		return nil, v.sandboxFailure(err)
	}
	if result.Declined != nil {
		return nil, v.declined(declinedText(result.Declined))
	}
	return result.Reply, nil
}

func (v *invocation) sandboxFailure(err error) *failure.Failure {
	kind := sandbox.KindOf(err)
	if f, ok := errors.AsType[*failure.Failure](err); ok {
		return new(*f)
	}
	f := failure.New(v.code, "%s failed: %v", v.Name, err)
	switch kind {
	case sandbox.KindTimeout:
		f = failure.New(failure.Timeout, "%s failed: %v", v.Name, err)
	case sandbox.KindFuelBudget:
		f = v.caller.OutOfFuel()
	}
	f.Limit, f.Retryable = string(kind), f.Retryable || kind == sandbox.KindBusy || kind == sandbox.KindBreakerOpen
	return f
}

// reported turns an error that a plugin gave into a failure. Its code, rule and
// hint are only its claims, so they stay inside the message.
func reported(name string, code failure.Code, err error) *failure.Failure {
	e, ok := errors.AsType[*abi.Error](err)
	if !ok {
		return failure.New(code, "%s failed: %v", name, err)
	}
	if code == failure.Tool && e.Code == accp.ToolSchemaMismatch {
		code = failure.Arguments
	}
	f := failure.New(code, "%s failed: %s %s", name, e.Code, e.Message)
	if e.Hint != "" {
		f.Message += "; " + e.Hint
	}
	f.Retryable = e.Retry
	return f
}
