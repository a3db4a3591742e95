package expr

import (
	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/interpreter"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
)

// Scope is a place where CEL is written, which decides its variables.
type Scope int

// The places where CEL is written.
const (
	Edge   Scope = iota // a DAG edge's when
	Policy              // a policy rule's when
	Step                // a step's args_from, and a route's query
	Result              // a route's done and remember
)

var scopes = map[Scope][]string{
	Edge:   {"context", "control"},
	Policy: {"context", "control", "principal", "intent", "input", "tool", "args", "chain"},
	Step:   {"context", "principal", "intent", "input", "results"},
	Result: {"context", "principal", "intent", "input", "results", "result"},
}

var (
	jsonObject = cel.MapType(cel.StringType, cel.DynType)
	stringList = cel.ListType(cel.StringType)
)

// fields gives the variables that have a fixed shape, so that a misspelt field fails at load.
var fields = map[string]map[string]*cel.Type{
	"context":   {"C0": jsonObject, "C1": jsonObject, "C2": jsonObject, "C3": jsonObject, "C4": jsonObject, "C5": jsonObject, "C6": jsonObject},
	"control":   {"halt_pipeline": cel.BoolType, "require_hitl": cel.BoolType, "branch_to": cel.StringType, "bypass_layers": stringList},
	"principal": {"id": cel.StringType, "roles": stringList, "scopes": stringList},
	"tool":      {"name": cel.StringType, "action": cel.StringType, "scopes": stringList, "cost_cents": cel.IntType},
	"chain":     {"depth": cel.IntType, "profiles": stringList, "remaining_cents": cel.IntType},
}

var enumerations = map[string][]string{
	"tool.action":     {string(abi.ActionRead), string(abi.ActionWrite), string(abi.ActionIrreversible)},
	"context.C5.mode": bundle.Modes(),
}

const typePrefix = "lamina."

func variableType(name string) *cel.Type {
	switch {
	case fields[name] != nil:
		return cel.ObjectType(typePrefix + name)
	case name == "intent":
		return cel.StringType
	case name == "result":
		return cel.DynType
	}
	return jsonObject
}

// provider declares the fixed shapes to the type checker. When an expression runs they are plain maps.
type provider struct{ types.Provider }

func shape(typeName string) map[string]*cel.Type {
	if len(typeName) > len(typePrefix) && typeName[:len(typePrefix)] == typePrefix {
		return fields[typeName[len(typePrefix):]]
	}
	return nil
}

func (p provider) FindStructType(name string) (*types.Type, bool) {
	if shape(name) != nil {
		return types.NewTypeTypeWithParam(cel.ObjectType(name)), true
	}
	return p.Provider.FindStructType(name)
}

func (p provider) FindStructFieldType(name, field string) (*types.FieldType, bool) {
	if t := shape(name)[field]; t != nil {
		return &types.FieldType{Type: t}, true
	}
	return p.Provider.FindStructFieldType(name, field)
}

// Record is the value of a variable with a fixed shape.
type Record struct{ fields map[string]any }

// PrincipalRecord makes the variable principal.
func PrincipalRecord(id string, roles, scopes []string) Record {
	return Record{map[string]any{"id": id, "roles": roles, "scopes": scopes}}
}

// ToolRecord makes the variable tool.
func ToolRecord(name string, action abi.Action, scopes []string, costCents int64) Record {
	return Record{map[string]any{"name": types.String(name), "action": types.String(action), "scopes": scopes, "cost_cents": costCents}}
}

// Chain gives the variable chain, which is built only for a rule that reads it.
type Chain interface {
	Outline() (profiles []string, remainingCents int64)
}

// Vars holds the values of a scope's variables.
type Vars struct {
	Context   *bundle.Bundle
	Control   abi.Control
	Principal Record
	Tool      Record
	Chain     Chain
	Args      map[string]any
	Results   map[string]any
	Result    any
}

// ResolveName implements interpreter.Activation.
func (v *Vars) ResolveName(name string) (any, bool) {
	switch name {
	case "context":
		return v.Context.All(), true
	case "control":
		c := v.Control
		return map[string]any{"halt_pipeline": c.HaltPipeline, "require_hitl": c.RequireHITL, "branch_to": c.BranchTo, "bypass_layers": c.BypassLayers}, true
	case "principal":
		return v.Principal.fields, true
	case "intent":
		return v.Context.Text("C0", "intent"), true
	case "input":
		return v.Context.Object("C2", "input"), true
	case "tool":
		return v.Tool.fields, true
	case "args":
		return v.Args, true
	case "chain":
		profiles, remaining := v.Chain.Outline()
		return map[string]any{"depth": len(profiles), "profiles": profiles, "remaining_cents": remaining}, true
	case "results":
		return v.Results, true
	case "result":
		return v.Result, true
	}
	return nil, false
}

// Parent implements interpreter.Activation.
func (*Vars) Parent() interpreter.Activation { return nil }
