package abi

import "github.com/lamina-run/lamina/abi/accp"

// ToolRequest is req:tool: the host running a plugin's tool, or a plugin asking the host to run one.
type ToolRequest struct {
	Tool string
	// Args is never nil in a request that was read.
	Args map[string]any
	// Config is the tool's configuration. Only the host sends it.
	Config map[string]any
}

// DelegateRequest is esc:delegate: a tool call made as Profile, one link further down the chain.
type DelegateRequest struct {
	Profile string
	Tool    string
	// Args is never nil in a request that was read.
	Args map[string]any
}

// ToolResult is done:tool.
type ToolResult struct {
	Result any
}

// Frame implements [Message].
func (m ToolRequest) Frame() accp.Frame {
	b := build(accp.Request, opTool)
	b.set("tool", m.Tool)
	b.set("args", m.Args)
	b.setIf(len(m.Config) > 0, "config", m.Config)
	b.set("schema", schemaTool)
	return accp.Frame(b)
}

func readToolRequest(r *fields) ToolRequest {
	m := ToolRequest{Tool: r.name("tool"), Args: readArgs(r)}
	if !r.strict {
		m.Config = r.object("config")
	}
	r.schema(schemaTool)
	return m
}

// Frame implements [Message].
func (m DelegateRequest) Frame() accp.Frame {
	b := build(accp.Escalate, opDelegate)
	b.set("profile", m.Profile)
	b.set("tool", m.Tool)
	b.set("args", m.Args)
	return accp.Frame(b)
}

func readDelegateRequest(r *fields) DelegateRequest {
	r.schema(schemaTool)
	return DelegateRequest{Profile: r.name("profile"), Tool: r.name("tool"), Args: readArgs(r)}
}

func readArgs(r *fields) map[string]any {
	if args := r.object("args"); args != nil {
		return args
	}
	return map[string]any{}
}

// Frame implements [Message].
func (m ToolResult) Frame() accp.Frame {
	b := build(accp.Done, opTool)
	b.set("res", m.Result)
	b.set("schema", schemaTool)
	return accp.Frame(b)
}

// ToolResult reads the answer to a [ToolRequest] or [DelegateRequest].
func (s Sender) ToolResult(f accp.Frame) (ToolResult, error) {
	return answer(s, f, opTool, func(r *fields) ToolResult {
		res, ok := r.lookup("res")
		if !ok {
			r.fail(accp.InvalidType, "res", "is required")
		}
		r.plain("res", res)
		r.schema(schemaTool)
		// The draft's TC profile has these two as well. They add nothing.
		r.text("tool")
		r.choice("stat", "ok")
		return ToolResult{Result: res}
	})
}
