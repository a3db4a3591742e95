package plugintest

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/internal/trace"
)

// outcome is all that came of one case.
type outcome struct {
	asked
	failure       *failure.Failure
	result        any
	layer         layers.Output
	before, after *bundle.Bundle
	log           []string
	// notes may explain a case that failed.
	notes []string
}

// notebook is a ledger that lasts for one invocation, and signs nothing.
type notebook struct {
	mu      sync.Mutex
	records [][]byte
}

// Append implements trace.Sink.
func (n *notebook) Append(_ context.Context, _ ledger.Run, records [][]byte) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.records = append(n.records, records...)
	return nil
}

// Sign implements trace.Sink.
func (*notebook) Sign([]byte) []byte { return nil }

// KeyID implements trace.Sink.
func (*notebook) KeyID() string { return "none" }

// input is what a case gives the plugin.
type input struct {
	args    map[string]any
	context *bundle.Bundle
	control abi.Control
}

func (r *runner) inputOf(c *testCase) input {
	in := input{args: map[string]any{}, context: r.patched(bundle.Empty(), c.Context), control: abi.Control(c.Control)}
	if args, ok := r.value(c.Args).(map[string]any); ok {
		in.args = args
	}
	return in
}

// start begins a run that the gates have allowed, and returns the stack's authority.
func (s *subject) start(book *notebook, in input, number int) *gateway.Caller {
	recorder := trace.NewRecorder(book, trace.Options{Run: ledger.Run{ID: "run_" + strconv.Itoa(number)}, InlineBytes: s.gen.Config.Audit.InlineBytes})
	run := s.gen.Gateway.Begin(gateway.Start{Principal: s.gen.Config.Principals[principalID], StackID: stackID, Trace: recorder})
	// The case's context is the layer's to read. The gateway goes by its own, in which nothing is restricted.
	var open bundle.Delta
	open.Set(bundle.ModeFull, "C5", "mode")
	return run.Stack(gateway.View{Context: bundle.Empty().Apply(open), Control: in.control, Allowed: true})
}

func (s *subject) runLayer(ctx context.Context, self *gateway.Caller, in input) (layers.Output, error) {
	return s.gen.Layer(s.node).Layer.Run(ctx, &layers.Input{
		Run: &layers.Run{Config: s.gen.Config}, Node: s.node, Context: in.context, Control: in.control, Caller: self,
	})
}

func (r *runner) invoke(ctx context.Context, s *subject, c *testCase) *outcome {
	in, book := r.inputOf(c), &notebook{}
	caller, o := s.start(book, in, 0), &outcome{before: in.context}
	defer s.gen.Release(caller.Trace().RunID())
	var misfits []string
	if s.tool != nil {
		if o.result, o.failure = caller.Call(ctx, s.tool.Name, in.args); o.failure == nil && s.tool.Output != nil {
			misfits = s.tool.Output.Check(o.result)
		}
	} else if self, f := caller.As(ownProfile); f != nil {
		o.failure = f
	} else if output, err := s.runLayer(ctx, self, in); err != nil {
		o.failure = failure.From(err, failure.Layer)
	} else if o.after, err = output.Admit(s.node, in.context, s.node.Stage == stack.NoStage || s.node.Stage > stack.Gate); err != nil {
		o.failure = failure.New(failure.Layer, "the output of %s was refused: %v", s.node.ID, err)
	} else {
		o.layer = output
	}
	o.asked = r.take()
	for _, misfit := range misfits {
		o.faults = append(o.faults, "the result does not fit the output_schema: "+misfit)
	}
	if err := caller.Trace().Flush(ctx); err != nil {
		o.faults = append(o.faults, err.Error())
	}
	for _, record := range book.records {
		o.note(record, s)
	}
	o.faults = slices.Compact(o.faults)
	o.faults = o.faults[:min(len(o.faults), maxDifferences)]
	return o
}

// note takes from a record what no mock saw: the log, and the requests that the host refused.
func (o *outcome) note(record []byte, s *subject) {
	var e struct {
		Intent  string
		Payload struct {
			Text, URL string
			Error     *failure.Failure
			Actor     trace.Actor
			Request   trace.ActionRequest
			Result    trace.ActionResult
		}
	}
	if err := json.Unmarshal(record, &e); err != nil {
		o.faults = append(o.faults, "a record cannot be read: "+err.Error())
	}
	switch p := e.Payload; {
	case e.Intent == trace.IntentLog:
		o.log = append(o.log, strings.Split(p.Text, "\n")...)
	case e.Intent == trace.IntentFetch && p.Error != nil && len(o.notes) == 0:
		o.notes = append(o.notes, fmt.Sprintf("the request for %s failed: %s", show(p.URL), textfile.Clip(p.Error.Message, maxShownBytes)),
			"a case reaches only "+serverMark+", which needs a mock under fetch and stands in for the first of grants.hosts")
	case e.Intent == trace.IntentResult && p.Result.Status == trace.ActionDenied && p.Actor.Persona != "stack:"+stackID:
		tool := strings.TrimPrefix(p.Request.ToolID, "tool:")
		if s.gen.Gateway.Tool(tool) != nil {
			tool += " (" + p.Result.Error.Message + ")"
		}
		o.faults = append(o.faults, fmt.Sprintf("no mock answers the call of %s with %s", tool, textfile.Clip(string(p.Request.Args), maxShownBytes)))
	}
}
