package abi

import "github.com/lamina-run/lamina/abi/accp"

// LayerRequest is req:layer, with which the host runs a layer.
type LayerRequest struct {
	Layer  string
	Config map[string]any
	// Context holds the partitions that the layer may read, under "C0" to "C6".
	Context map[string]any
	// Control holds the flags that earlier layers set.
	Control Control
}

// LayerResult is done:layer. Every part is optional.
type LayerResult struct {
	Decisions []Decision
	// Delta is a JSON merge patch over the context, or AOCL's dotted paths.
	Delta   map[string]any
	Control Control
	Refs    []string
}

// Decision is one entry in the record of why a layer did what it did.
type Decision struct {
	Code   string `json:"code"`
	Reason string `json:"reason"`
}

// Control holds AOCL's control flags. A zero field is a flag that is not set.
type Control struct {
	HaltPipeline bool     `json:"halt_pipeline,omitempty"`
	RequireHITL  bool     `json:"require_hitl,omitempty"`
	BranchTo     string   `json:"branch_to,omitempty"`
	BypassLayers []string `json:"bypass_layers,omitempty"`
}

// Frame implements [Message].
func (m LayerRequest) Frame() accp.Frame {
	b := build(accp.Request, opLayer)
	b.set("layer", m.Layer)
	b.set("config", m.Config)
	b.set("ctx", m.Context)
	b.set("control", m.Control.value())
	return accp.Frame(b)
}

func readLayerRequest(r *fields) LayerRequest {
	return LayerRequest{
		Layer:   r.name("layer"),
		Config:  r.object("config"),
		Context: r.object("ctx"),
		Control: nested(r, "control", readControl),
	}
}

// Frame implements [Message].
func (m LayerResult) Frame() accp.Frame {
	b := build(accp.Done, opLayer)
	b.setIf(len(m.Decisions) > 0, "decisions", list(m.Decisions, func(d Decision) any {
		return map[string]any{"code": d.Code, "reason": mend(d.Reason)}
	}))
	b.setIf(len(m.Delta) > 0, "delta", m.Delta)
	control := m.Control.value()
	b.setIf(control != nil, "control", control)
	b.setIf(len(m.Refs) > 0, "refs", textList(m.Refs))
	return accp.Frame(b)
}

// LayerResult reads the answer to a [LayerRequest].
func (s Sender) LayerResult(f accp.Frame) (LayerResult, error) {
	return answer(s, f, opLayer, func(r *fields) LayerResult {
		return LayerResult{
			Decisions: each(r, "decisions", func(r *fields) Decision {
				return Decision{Code: r.name("code"), Reason: r.text("reason")}
			}),
			Delta:   r.object("delta"),
			Control: nested(r, "control", readControl),
			Refs:    r.texts("refs"),
		}
	})
}

// value returns the flags that are set, and nil if there are none.
func (c Control) value() (m map[string]any) {
	set := func(key string, v any) {
		if m == nil {
			m = map[string]any{}
		}
		m[key] = v
	}
	if c.HaltPipeline {
		set("halt_pipeline", true)
	}
	if c.RequireHITL {
		set("require_hitl", true)
	}
	if c.BranchTo != "" {
		set("branch_to", c.BranchTo)
	}
	if len(c.BypassLayers) > 0 {
		set("bypass_layers", textList(c.BypassLayers))
	}
	return m
}

func readControl(r *fields) Control {
	return Control{
		HaltPipeline: r.flag("halt_pipeline"),
		RequireHITL:  r.flag("require_hitl"),
		BranchTo:     r.text("branch_to"),
		BypassLayers: r.texts("bypass_layers"),
	}
}
