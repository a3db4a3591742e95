// Package explain works out what each layer and tool of a workspace may do, by
// asking the gateway the questions that a run would.
package explain

import (
	"cmp"
	"slices"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/internal/workspace"
)

// Report is a workspace as one principal can use it. Policy rules are listed and not applied, since they depend on the task.
type Report struct {
	Principal string  `json:"principal"`
	Stacks    []Stack `json:"stacks"`
	Tools     []Tool  `json:"tools"`
	Policy    []Rule  `json:"policy"`
}

// Authority is what the last link of a chain may do.
type Authority struct {
	Chain       []string `json:"chain"`
	Tools       []string `json:"tools"`
	Scopes      []string `json:"scopes"`
	BudgetCents int64    `json:"budget_cents"`
	// Callable lists the configured tools that all of this, and the stack's mode, leave.
	Callable []string `json:"callable"`
}

// Stack is one stack, with its sub-stacks written out.
type Stack struct {
	ID     string    `json:"stack_id"`
	File   string    `json:"file"`
	Mode   string    `json:"mode"`
	Root   Authority `json:"authority"`
	Layers []Layer   `json:"layers"`
}

// Layer is one node.
type Layer struct {
	ID       string `json:"id"`
	Ref      string `json:"ref"`
	Disabled bool   `json:"disabled,omitempty"`
	// Authority is nil for a layer that can call no tool.
	Authority *Authority `json:"authority"`
	// Reads and Writes are nil for the host's own code.
	Reads  []string `json:"reads,omitempty"`
	Writes []string `json:"writes,omitempty"`
	Grants []string `json:"grants,omitempty"`
}

// Tool is one tool.
type Tool struct {
	Name        string   `json:"name"`
	Description string   `json:"description,omitempty"`
	Ref         string   `json:"ref"`
	Action      string   `json:"action"`
	CostCents   int64    `json:"cost_cents"`
	Scopes      []string `json:"scopes,omitempty"`
	Grants      []string `json:"grants,omitempty"`
	// Refusal says why the principal cannot call the tool, and Hint what would let it.
	Refusal string `json:"refusal,omitempty"`
	Hint    string `json:"hint,omitempty"`
	// Authority is the tool's own, when it has a profile and the principal calls it.
	Authority    *Authority `json:"authority,omitempty"`
	InputSchema  any        `json:"input_schema,omitempty"`
	OutputSchema any        `json:"output_schema,omitempty"`
}

// Rule is one policy rule.
type Rule struct {
	ID     string `json:"id"`
	Effect string `json:"effect"`
	When   string `json:"when"`
}

// For explains stacks, and every tool, as principal would run them.
func For(gen *workspace.Generation, principal *config.Principal, stacks []*stack.Stack) Report {
	report := Report{Principal: principal.ID, Stacks: []Stack{}, Tools: []Tool{}, Policy: []Rule{}}
	root := func(id string, context *bundle.Bundle) *gateway.Caller {
		// Nothing is called, so the recorder needs no ledger.
		run := gen.Gateway.Begin(gateway.Start{Principal: principal, StackID: id, Trace: trace.NewRecorder(nil, trace.Options{})})
		return run.Stack(gateway.View{Context: context, Allowed: true})
	}
	for _, s := range stacks {
		context := bundle.Empty().Tighten(s.Restrictions())
		caller := root(s.ID, context)
		report.Stacks = append(report.Stacks, Stack{
			ID: s.ID, File: s.Pos().File, Mode: s.Mode, Root: *authority(caller), Layers: layersOf(gen, s, "", caller, context),
		})
	}
	caller := root(workspace.DefaultStack, bundle.Empty())
	for _, name := range gen.Gateway.Names() {
		report.Tools = append(report.Tools, toolOf(gen.Gateway.Tool(name), caller))
	}
	for _, rule := range gen.Config.Policy {
		report.Policy = append(report.Policy, Rule{ID: rule.ID, Effect: rule.Effect, When: rule.When})
	}
	return report
}

func authority(c *gateway.Caller) *Authority {
	chain := c.Chain()
	last := chain.Links[chain.Depth-1]
	a := &Authority{Tools: last.EffectiveTools, Scopes: last.EffectiveScopes, BudgetCents: last.RemainingBudgetCents, Callable: append([]string{}, c.Callable()...)}
	for _, l := range chain.Links {
		a.Chain = append(a.Chain, l.AgentProfileID)
	}
	return a
}

func layersOf(gen *workspace.Generation, s *stack.Stack, within string, caller *gateway.Caller, context *bundle.Bundle) []Layer {
	var layers []Layer
	for _, n := range s.Order {
		layer := Layer{ID: within + n.ID, Ref: n.Ref, Disabled: n.Disabled(), Grants: grants(n.Grants)}
		own := caller
		if n.Profile != "" && own != nil {
			own, _ = caller.As(n.Profile) // A profile that cannot join the chain has no authority.
		}
		builtin := gen.Layer(n).Builtin
		if own != nil && !n.Disabled() && (n.Profile != "" || builtin && n.Executes()) {
			layer.Authority = authority(own)
		}
		if !builtin && n.Sub == nil {
			layer.Reads, layer.Writes = dotted(n.Grant.Reads), dotted(n.Grant.Writes)
		}
		if layers = append(layers, layer); n.Sub != nil && !n.Disabled() && own != nil {
			inner := context.Tighten(n.Sub.Restrictions())
			layers = append(layers, layersOf(gen, n.Sub, layer.ID+"/", own.At(gateway.View{Context: inner, Allowed: true}), inner)...)
		}
	}
	return layers
}

func dotted(paths []bundle.Path) []string {
	out := make([]string, len(paths))
	for i, p := range paths {
		out[i] = p.String()
	}
	return out
}

func grants(g config.Grants) []string {
	var out []string
	for _, m := range slices.Concat(g.Dirs, g.Files) {
		access := "read-only"
		if m.Write {
			access = "writable"
		}
		out = append(out, m.Host+" at "+m.Guest+", "+access)
	}
	for _, h := range g.Hosts {
		if out = append(out, "host "+h.Host); h.Secret != "" {
			out[len(out)-1] += ", with " + h.Secret + " in " + cmp.Or(h.Header, "Authorization")
		}
	}
	for _, name := range g.Secrets {
		out = append(out, "secret "+name)
	}
	return out
}

func toolOf(t *gateway.Tool, caller *gateway.Caller) Tool {
	e := t.Entry
	tool := Tool{Name: t.Name, Description: t.Description, Ref: e.Ref, Action: string(e.Action), CostCents: e.CostCents, Scopes: e.Scopes, Grants: grants(e.Grants)}
	if t.Input != nil {
		tool.InputSchema = t.Input.Source
	}
	if t.Output != nil {
		tool.OutputSchema = t.Output.Source
	}
	if f := caller.Permit(t); f != nil {
		tool.Refusal, tool.Hint = f.Message, f.Hint
	}
	if e.Profile != "" {
		if own, f := caller.As(e.Profile); f == nil {
			tool.Authority = authority(own)
		}
	}
	return tool
}
