package plugin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/secret"
	"github.com/lamina-run/lamina/internal/textfile"
)

// MCP is the version of the convention by which an Extism plugin offers tools, or 0 for none.
type MCP int

const (
	maxListedTools = 1000
	maxListDepth   = 128
	maxComplaint   = 500
)

// MCPVersion tells the convention from a plugin's exports.
func MCPVersion(p *sandbox.Plugin) MCP {
	entries := p.Entries()
	for _, version := range []MCP{1, 2} {
		if list, call := version.exports(); slices.Contains(entries, list) && slices.Contains(entries, call) {
			return version
		}
	}
	return 0
}

func (version MCP) exports() (list, call string) {
	if version == 1 {
		return "describe", "call"
	}
	return "list_tools", "call_tool"
}

func mcpContext(id string) map[string]any { return map[string]any{"id": id, "_meta": map[string]any{}} }

// List asks a plugin for its tools. It may read its settings and its files, and can write and send nothing.
// secrets, which may be nil, are taken out of what it says.
func (version MCP) List(ctx context.Context, p *sandbox.Plugin, secrets *secret.Set) ([]abi.ToolInfo, error) {
	if secrets == nil {
		secrets = &secret.Set{}
	}
	call := sandbox.Call{ReadOnly: true}
	if call.Export, _ = version.exports(); version == 2 {
		call.Request = jsonv.Append(nil, map[string]any{"context": mcpContext("list")})
	}
	result, err := p.Invoke(ctx, call)
	if err == nil && result.Declined != nil {
		err = errors.New(textfile.Clip(secrets.Hide(declinedText(result.Declined)), maxComplaint))
	}
	var tools []abi.ToolInfo
	if err == nil {
		tools, err = readTools(result.Reply, secrets)
	}
	if err != nil {
		return nil, fmt.Errorf("its %s did not list its tools: %s", call.Export, secrets.Hide(err.Error()))
	}
	return tools, nil
}

func readTools(reply []byte, secrets *secret.Set) ([]abi.ToolInfo, error) {
	parsed, err := jsonv.Parse(reply, maxListDepth)
	if err != nil {
		return nil, fmt.Errorf("the answer is not JSON: %w", err)
	}
	answer, _ := secrets.HideValue(parsed).(map[string]any)
	listed, isList := answer["tools"].([]any)
	switch {
	case !isList && answer["name"] != nil:
		listed = []any{answer}
	case !isList:
		return nil, errors.New("the answer is neither a tool nor an object with a list of tools")
	case len(listed) > maxListedTools:
		return nil, fmt.Errorf("it has %d, and the most is %d", len(listed), maxListedTools)
	}
	tools := make([]abi.ToolInfo, len(listed))
	for i, item := range listed {
		if tools[i], err = readTool(item); err != nil {
			return nil, fmt.Errorf("tool %d: %w", i+1, err)
		}
	}
	return tools, nil
}

func readTool(item any) (tool abi.ToolInfo, err error) {
	fields, _ := item.(map[string]any)
	if tool.Name, _ = fields["name"].(string); tool.Name == "" {
		return tool, errors.New("it has no name")
	}
	tool.Description, _ = fields["description"].(string)
	schema := func(key string) map[string]any {
		object, ok := fields[key].(map[string]any)
		if !ok && fields[key] != nil {
			err = fmt.Errorf("its %s is %s, not an object", key, jsonv.Kind(fields[key]))
		}
		return object
	}
	tool.InputSchema, tool.OutputSchema = schema("inputSchema"), schema("outputSchema")
	// A plugin's word can only add a warning, never lower what its entry says.
	if destructive, _ := jsonv.Get(item, "annotations", "destructiveHint"); destructive == true {
		tool.Action = abi.ActionWrite
	}
	return tool, err
}

// MCPTool is one of the tools that an MCP-style Extism plugin lists.
type MCPTool struct {
	*Module
	Version MCP
	// Tool is the plugin's own name for it.
	Tool string
}

// Call implements gateway.Handler.
func (t MCPTool) Call(ctx context.Context, self *gateway.Caller, args map[string]any) (any, error) {
	if args == nil {
		args = map[string]any{}
	}
	params := map[string]any{"name": t.Tool, "arguments": args}
	request := map[string]any{"params": params}
	if t.Version == 2 {
		request = map[string]any{"context": mcpContext(self.Trace().RunID()), "request": params}
	}
	v := &extismCall{invocation{Module: t.Module, caller: self, code: failure.Tool}}
	_, export := t.Version.exports()
	output, f := v.enter(ctx, export, jsonv.Append(nil, request))
	if f != nil {
		return nil, f
	}
	return v.mcpResult(output)
}

// mcpResult is structuredContent, or else a lone text read as raw output is, or else all the content.
func (v *extismCall) mcpResult(output []byte) (any, error) {
	parsed, err := jsonv.Parse(output, v.Limits.Nesting+1)
	if err != nil {
		return nil, v.declined("its answer is not usable JSON: " + err.Error())
	}
	answer, _ := parsed.(map[string]any)
	content, hasContent := answer["content"].([]any)
	structured := answer["structuredContent"]
	var texts []string
	for _, block := range content {
		fields, _ := block.(map[string]any)
		if text, ok := fields["text"].(string); ok && (fields["type"] == "text" || fields["type"] == nil) {
			texts = append(texts, text)
		}
	}
	switch flag := answer["isError"]; {
	case flag != nil && flag != false && len(texts) > 0:
		return nil, v.declined(strings.Join(texts, "\n"))
	case flag != nil && flag != false:
		return nil, v.declined(string(jsonv.Append(nil, v.Secrets.HideValue(answer))))
	case structured != nil:
		return v.Secrets.HideValue(structured), nil
	case !hasContent:
		return nil, v.declined("its answer has neither content nor structuredContent")
	case len(content) == 1 && len(texts) == 1:
		return v.rawOutput([]byte(texts[0]))
	}
	result := map[string]any{"content": content}
	if err := jsonv.Check(result, v.Limits.Nesting); err != nil {
		return nil, failure.New(failure.Tool, "the result of %s %v", v.Name, err)
	}
	return v.Secrets.HideValue(result), nil
}
