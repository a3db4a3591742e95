package plugin

import (
	"context"
	"encoding/json"
	"net/url"
	"strconv"

	sdk "github.com/extism/go-sdk"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/sandbox"
)

// Extism is one export of an unmodified Extism plugin, as a tool.
type Extism struct {
	*Module
	Export string
}

// Call implements gateway.Handler.
func (e Extism) Call(ctx context.Context, self *gateway.Caller, args map[string]any) (any, error) {
	v := &extismCall{invocation{Module: e.Module, caller: self, code: failure.Tool}}
	output, f := v.enter(ctx, e.Export, rawInput(args))
	if f != nil {
		return nil, f
	}
	return v.rawOutput(output)
}

// extismCall is an invocation of an Extism plugin. It implements sandbox.ExtismHost.
type extismCall struct{ invocation }

func (v *extismCall) enter(ctx context.Context, export string, input []byte) ([]byte, *failure.Failure) {
	return v.run(ctx, sandbox.Call{Export: export, Request: input, Extism: v})
}

// declined is the failure for an error that a plugin gave in its own words.
func (v *invocation) declined(message string) *failure.Failure {
	return failure.New(v.code, "%s failed: %s", v.Name, v.caller.Trace().Text(v.Secrets.Hide(message)))
}

func declinedText(d *sandbox.Declined) string {
	if d.Message == "" {
		return "it returned " + strconv.Itoa(int(d.Code)) + " and gave no reason"
	}
	return d.Message
}

// Fetch sends a request through the entry's client, which checks, budgets and records every hop.
func (v *extismCall) Fetch(ctx context.Context, head, body []byte) (sandbox.HTTPResponse, error) {
	var request sdk.HttpRequest
	if json.Unmarshal(head, &request) != nil {
		return sandbox.HTTPResponse{}, failure.New(v.code, "%s made an HTTP request that is not JSON with a url, a method and headers as text", v.Name)
	}
	// The transport may go on reading the body after the guest has its memory back.
	body = append([]byte(nil), body...)
	result, f := v.Egress.Fetch(ctx, v.caller, abi.FetchRequest{Method: request.Method, URL: request.Url, Headers: request.Headers, Body: body})
	if f != nil {
		return sandbox.HTTPResponse{}, f
	}
	headers, err := json.Marshal(result.Headers)
	return sandbox.HTTPResponse{Status: result.Status, Headers: headers, Body: result.Body}, err
}

// Ask answers from the entry's grants. What needs a user, a model or an OAuth flow is never granted.
func (v *extismCall) Ask(_ context.Context, name string, argument []byte) ([]byte, error) {
	switch name {
	case "get_keyring_secret":
		var id struct{ Service, User string }
		if json.Unmarshal(argument, &id) != nil {
			return nil, failure.New(v.code, "%s asked for a secret without naming its service and user", v.Name)
		}
		// An empty answer is how this import refuses, and plugins with an optional key go on from it.
		value, _ := v.secret(id.Service + "/" + id.User)
		return []byte(value), nil
	case "list_roots":
		roots := []any{}
		for _, dir := range v.Entry.Grants.Dirs {
			roots = append(roots, map[string]any{"uri": (&url.URL{Scheme: "file", Path: dir.Guest}).String()})
		}
		return jsonv.Append(nil, map[string]any{"roots": roots}), nil
	}
	hint := "a tool here has no user or model to turn to"
	if name == "get_access_token" {
		hint = "attach a token to a granted host with its secret key"
	}
	return nil, failure.New(failure.Denied, "%s is not granted %s", v.Name, name).By("grants", "%s", hint)
}
