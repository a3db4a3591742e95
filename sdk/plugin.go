// Package sdk is for writing Lamina layers and tools in Go.
//
// A plugin is a main package that passes a [Plugin] to [Serve] from an init
// function; main never runs. It is built with
//
//	GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared
//
// The host takes a snapshot of memory after init and restores it after every
// call. So work done in init is free at call time, nothing that a call stores
// outlives it, and math/rand repeats itself on every call: use [Rand].
package sdk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
)

// Plugin is what a module offers: a layer, some tools, or both.
type Plugin struct {
	Name    string
	Version string
	Layer   *Layer
	Tools   []*Tool
	// Grants tells the operator what the plugin needs. Only lamina.yaml can give it.
	Grants Grants
}

type (
	// Grants lists the folders, hosts and secrets that a plugin asks for.
	Grants = abi.Grants
	// Dir is a folder, by the path at which the plugin looks for it.
	Dir = abi.Dir
)

// Host is the other side of an invocation. [Serve] and package sdktest each supply one.
type Host struct {
	// Call sends a frame and returns the answer.
	Call func(frame []byte) []byte
	// Dir opens a granted folder.
	Dir func(path string) fs.FS
}

// The host enforces its own configurable limits on every frame, so these only need to be above them.
const (
	maxFrameBytes = 1<<31 - 1
	maxFrameDepth = 10_000
)

func newCall(host Host) *Call {
	return &Call{host: host, session: accp.Session{
		Agent: "plugin",
		Codec: accp.Codec{MaxBytes: maxFrameBytes, MaxDepth: maxFrameDepth},
	}}
}

// Handle answers one request frame, as lamina_v1_handle does. Errors and
// panics become fail frames. Plugin authors call [Serve] instead.
func (p *Plugin) Handle(host Host, request []byte) []byte {
	c := newCall(host)
	f, err := c.session.Decode(request)
	var answer abi.Message
	if err == nil {
		answer, err = p.dispatch(c, f)
	}
	return c.reply(f.Meta.MessageID, answer, err)
}

// Describe returns the frame with which lamina_v1_describe replies. A mistake
// in the plugin's declaration makes it a fail frame.
func (p *Plugin) Describe() []byte {
	d, err := p.description()
	return newCall(Host{}).reply("", d, err)
}

func (p *Plugin) description() (abi.Description, error) {
	d := abi.Description{Name: p.Name, Version: p.Version, Layer: p.Layer != nil, Grants: p.Grants}
	switch {
	case p.Name == "":
		return d, defect("the plugin has no Name")
	case p.Layer == nil && len(p.Tools) == 0:
		return d, defect("the plugin has no Layer and no Tools")
	case p.Layer != nil && p.Layer.err != nil:
		return d, p.Layer.err
	}
	for _, t := range p.Tools {
		if t.err != nil {
			return d, t.err
		}
		if p.tool(t.info.Name) != t {
			return d, defect("two tools are called %q", t.info.Name)
		}
		d.Tools = append(d.Tools, t.describe())
	}
	return d, nil
}

func (p *Plugin) tool(name string) *Tool {
	for _, t := range p.Tools {
		if t.info.Name == name {
			return t
		}
	}
	return nil
}

func (p *Plugin) dispatch(c *Call, f accp.Frame) (answer abi.Message, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			// The stack is for the author, so it goes to the plugin's log and not to the caller.
			fmt.Fprintf(os.Stderr, "panic: %v\n%s", cause, debug.Stack())
			err = defect("panic: %v", cause)
		}
	}()
	request, err := abi.FromHost.Request(f)
	switch request := request.(type) {
	case abi.LayerRequest:
		if p.Layer == nil {
			return nil, abi.Errorf(accp.InvalidIntent, "plugin %s is not a layer", p.Name)
		}
		return p.Layer.handle(c, request)
	case abi.ToolRequest:
		if t := p.tool(request.Tool); t != nil {
			return t.handle(c, request)
		}
		names := make([]string, len(p.Tools))
		for i, t := range p.Tools {
			names[i] = t.info.Name
		}
		return nil, abi.Errorf(accp.ToolNotFound, "plugin %s has no tool %q; its tools are %v", p.Name, request.Tool, names)
	}
	return nil, err
}

// reply encodes the final frame: answer, unless there is an error or answer cannot be encoded.
func (c *Call) reply(cid string, answer abi.Message, err error) []byte {
	if err == nil {
		var frame []byte
		if frame, err = c.encode(answer, cid); err == nil {
			return frame
		}
	}
	frame, _ := c.encode(failure(err, accp.InternalError), cid) // An error's fields always encode.
	return frame
}

// failure keeps the code of an [Error] in err's chain, and the words that were wrapped round it.
func failure(err error, fallback accp.Code) *Error {
	e := *abi.AsError(err, fallback)
	if inner, ok := errors.AsType[*Error](err); ok {
		e.Message = strings.Replace(err.Error(), inner.Error(), inner.Message, 1)
	}
	if !e.Code.Valid() {
		e.Code = fallback
	}
	return &e
}
