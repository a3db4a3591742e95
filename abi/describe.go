package abi

import "github.com/lamina-run/lamina/abi/accp"

// Action is what a tool does to the world.
type Action string

// The actions, from least to most harmful.
const (
	ActionRead         Action = "read"
	ActionWrite        Action = "write"
	ActionIrreversible Action = "irreversible"
)

// Description is done:describe, the reply of [ExportDescribe]. It is the
// plugin's account of itself and grants nothing.
type Description struct {
	Name    string `json:"name"`
	Version string `json:"version,omitempty"`
	// Layer says that the plugin answers req:layer.
	Layer  bool       `json:"layer"`
	Tools  []ToolInfo `json:"tools,omitempty"`
	Grants Grants     `json:"grants,omitzero"`
}

// ToolInfo describes one tool. All but its name is optional.
type ToolInfo struct {
	Name         string         `json:"name"`
	Description  string         `json:"description,omitempty"`
	Action       Action         `json:"action,omitempty"`
	InputSchema  map[string]any `json:"input_schema,omitempty"`
	OutputSchema map[string]any `json:"output_schema,omitempty"`
}

// Grants is what a plugin would like to be given.
type Grants struct {
	Dirs    []Dir    `json:"dirs,omitempty"`
	Hosts   []string `json:"hosts,omitempty"`
	Secrets []string `json:"secrets,omitempty"`
}

// Dir is a folder, by the path at which the plugin looks for it.
type Dir struct {
	Guest string `json:"guest"`
	Write bool   `json:"write,omitempty"`
}

// Frame implements [Message].
func (m Description) Frame() accp.Frame {
	b := build(accp.Done, opDescribe)
	b.set("name", m.Name)
	b.setIf(m.Version != "", "version", m.Version)
	b.set("layer", m.Layer)
	b.set("tools", list(m.Tools, ToolInfo.value))
	b.set("grants", map[string]any{
		"dirs":    list(m.Grants.Dirs, func(d Dir) any { return map[string]any{"guest": d.Guest, "write": d.Write} }),
		"hosts":   textList(m.Grants.Hosts),
		"secrets": textList(m.Grants.Secrets),
	})
	return accp.Frame(b)
}

func (t ToolInfo) value() any {
	m := map[string]any{"name": t.Name}
	if t.Description != "" {
		m["description"] = mend(t.Description)
	}
	if t.Action != "" {
		m["action"] = string(t.Action)
	}
	if t.InputSchema != nil {
		m["input_schema"] = t.InputSchema
	}
	if t.OutputSchema != nil {
		m["output_schema"] = t.OutputSchema
	}
	return m
}

// Description reads the reply of [ExportDescribe].
func (s Sender) Description(f accp.Frame) (Description, error) {
	return answer(s, f, opDescribe, func(r *fields) Description {
		listed := map[string]bool{}
		return Description{
			Name:    r.name("name"),
			Version: r.text("version"),
			Layer:   r.flag("layer"),
			Tools: each(r, "tools", func(r *fields) ToolInfo {
				t := readToolInfo(r)
				if listed[t.Name] {
					r.fail(accp.InvalidType, "name", "repeats the tool "+quote(t.Name))
				}
				listed[t.Name] = true
				return t
			}),
			Grants: nested(r, "grants", readGrants),
		}
	})
}

func readToolInfo(r *fields) ToolInfo {
	return ToolInfo{
		Name:         r.name("name"),
		Description:  r.text("description"),
		Action:       Action(r.choice("action", string(ActionRead), string(ActionWrite), string(ActionIrreversible))),
		InputSchema:  r.object("input_schema"),
		OutputSchema: r.object("output_schema"),
	}
}

func readGrants(r *fields) Grants {
	return Grants{
		Dirs:    each(r, "dirs", func(r *fields) Dir { return Dir{Guest: r.name("guest"), Write: r.flag("write")} }),
		Hosts:   r.texts("hosts"),
		Secrets: r.texts("secrets"),
	}
}
