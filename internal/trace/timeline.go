package trace

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/textfile"
)

// record is as much of an envelope as the timeline needs before it knows the intent.
type record struct {
	ID, TS, Type, Intent, Corr string
	Payload                    json.RawMessage
}

// block is a heading and the lines under it. Layers that ran side by side each get their own.
type block struct {
	at            time.Duration
	depth         int
	heading, note string
	lines         []string
}

type timeline struct {
	start  time.Time
	now    time.Duration
	blocks []*block
	// open holds the last block of each layer, by name.
	open map[string]*block
	run  string
	foot []string
}

// Timeline writes one run's records for people. Whatever a task or a plugin wrote is shown as inert text.
func Timeline(w io.Writer, records [][]byte) error {
	t := timeline{open: map[string]*block{}}
	var task record
	for i, data := range records {
		var r record
		err := json.Unmarshal(data, &r)
		if i == 0 {
			task = r
		} else if err == nil {
			err = t.add(r)
		}
		if err != nil {
			return fmt.Errorf("record %d of the run cannot be read (run `lamina ledger verify`): %w", i+1, err)
		}
	}
	if len(t.foot) < 2 {
		t.foot = append(t.foot, "unfinished: the run has no summary, so it is still going or its process was killed")
	}
	var out strings.Builder
	line := func(format string, args ...any) {
		out.WriteString(strings.TrimRight(textfile.Printable(fmt.Sprintf(format, args...)), " ") + "\n")
	}
	line("%s  %s", t.run, task.Intent)
	line("task %s, corr %s, %s", task.ID, task.Corr, t.start.Format(time.RFC3339))
	line("")
	for _, b := range t.blocks {
		indent := strings.Repeat("  ", b.depth)
		line("%9.2f ms  %s%s  %s", Millis(b.at), indent, b.heading, b.note)
		for _, text := range b.lines {
			line("%16s%s%s", "", indent, text)
		}
	}
	line("")
	for _, text := range t.foot {
		line("%s", text)
	}
	_, err := io.WriteString(w, out.String())
	return err
}

// show decodes a payload and passes it on.
func show[T any](r record, to func(T)) error {
	var event T
	err := json.Unmarshal(r.Payload, &event)
	if err == nil {
		to(event)
	}
	return err
}

func (t *timeline) add(r record) error {
	if at, err := time.Parse(time.RFC3339Nano, r.TS); err == nil {
		if t.start.IsZero() {
			t.start, t.run = at, r.ID[:max(0, strings.LastIndexByte(r.ID, '.'))]
		}
		t.now = at.Sub(t.start)
	}
	switch r.Intent {
	case IntentSelect:
		return show(r, func(e Select) {
			t.begin(e.Where, "stack "+e.StackID, fmt.Sprintf("(%s; for %s; generation %.19s)", e.Reason, e.Principal, e.Generation))
		})
	case IntentEnter:
		return show(r, t.enter)
	case IntentDecision:
		return show(r, t.decision)
	case IntentPatch:
		return show(r, t.patch)
	case IntentExit:
		return show(r, t.exit)
	case IntentBranch:
		return show(r, t.branch)
	case IntentBypass:
		return show(r, t.bypass)
	case IntentVerify:
		return show(r, func(e Verify) { t.under(e.Name(), "verdict: %s", e.Verification.Status) })
	case IntentResult:
		return show(r, t.call)
	case IntentLog:
		return show(r, t.log)
	case IntentFetch:
		return show(r, t.fetch)
	case IntentRefute:
		return show(r, func(e Refute) { t.begin(Where{}, "refuted "+e.Envelope, e.Reason) })
	case IntentSummary:
		return show(r, t.summary)
	case IntentRequest:
		return show(r, func(e Action) { t.under(e.Actor.Layer, "→ %s %s", e.Request.ToolID, brief(e.Request.Args, 90)) })
	case IntentAudit:
		return nil
	}
	switch r.Type {
	case "result":
		t.foot = append(t.foot, "result  "+brief(r.Payload, 200))
	case "error":
		return show(r, func(f failure.Failure) {
			t.foot = append(t.foot, append([]string{"error   " + string(f.Code)}, explained("        ", &f)...)...)
		})
	}
	return nil
}

func brief(value json.RawMessage, limit int) string { return textfile.Clip(string(value), limit) }

func explained(indent string, f *failure.Failure) []string {
	lines := []string{indent + f.Message}
	if f.Hint != "" {
		lines = append(lines, indent+"hint: "+f.Hint)
	}
	return lines
}

func (t *timeline) begin(where Where, heading, note string) *block {
	b := &block{at: t.now, heading: heading, note: note}
	if where.Within != "" {
		b.depth = 1 + strings.Count(where.Within, "/")
	}
	t.blocks = append(t.blocks, b)
	return b
}

// under adds a line to a layer's block, or to the last one for what the host did between layers.
func (t *timeline) under(layer, format string, args ...any) {
	b := t.open[layer]
	if b == nil && len(t.blocks) == 0 {
		b = t.begin(Where{}, "host", "")
	} else if b == nil {
		b = t.blocks[len(t.blocks)-1]
	}
	b.lines = append(b.lines, fmt.Sprintf(format, args...))
}

func (t *timeline) enter(e Enter) {
	b := t.begin(e.Where, e.Layer.ID, "")
	if t.open[e.Name()] = b; !strings.HasPrefix(e.Ref, "builtin:") {
		b.heading += "  " + e.Ref
	}
	if e.Attempt > 0 {
		b.heading += fmt.Sprintf("  (retry %d)", e.Attempt)
	}
	if len(e.After) > 1 {
		t.under(e.Name(), "joins %s", some(e.After))
	}
}

func some(items []string) string {
	const most = 6
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}

func (t *timeline) decision(e Decision) {
	for _, d := range e.Decisions {
		t.under(e.Name(), "%s  %s", d.Code, textfile.Clip(d.Reason, 300))
	}
	if len(e.Refs) > 0 {
		t.under(e.Name(), "refs: %s", some(e.Refs))
	}
	if e.Control.HaltPipeline {
		t.under(e.Name(), "sets halt_pipeline")
	}
	if e.Control.RequireHITL {
		t.under(e.Name(), "sets require_hitl")
	}
}

func (t *timeline) patch(e Patch) {
	var delta map[string]json.RawMessage
	_ = json.Unmarshal(e.Delta, &delta) // Anything else shows as no change.
	var paths []string
	for _, key := range slices.Sorted(maps.Keys(delta)) {
		var members map[string]json.RawMessage
		if strings.Contains(key, ".") || json.Unmarshal(delta[key], &members) != nil {
			members = map[string]json.RawMessage{"": delta[key]}
		}
		for _, member := range slices.Sorted(maps.Keys(members)) {
			path := strings.TrimSuffix(key+"."+member, ".")
			if len(delta) <= 4 {
				path += " = " + brief(members[member], 100/len(delta))
			}
			paths = append(paths, textfile.Clip(path, 140))
		}
	}
	t.under(e.Name(), "changed %s", some(paths))
}

func (t *timeline) exit(e Exit) {
	if b := t.open[e.Name()]; b != nil {
		if b.note = fmt.Sprintf("(%.2f ms)", e.TimingMS); e.Fuel > 0 {
			b.note = fmt.Sprintf("(%.2f ms, fuel %d)", e.TimingMS, e.Fuel)
		}
	}
	if e.Error != nil {
		t.under(e.Name(), "%s %s: %s", strings.ToUpper(e.Status), e.Error.Code, e.Error.Message)
	}
}

func (t *timeline) branch(e Branch) {
	b := t.begin(e.Where, "branch "+e.From+" → "+e.To, "("+e.Reason+")")
	if len(e.Skipped) > 0 {
		b.lines = append(b.lines, "skips "+some(e.Skipped))
	}
}

func (t *timeline) bypass(e Bypass) {
	heading := "bypass of " + some(e.Layers) + " allowed"
	if !e.Allowed {
		heading = "bypass of " + some(e.Layers) + " DENIED"
	}
	t.begin(e.Where, heading, fmt.Sprintf("(asked by %s for %s: %s)", e.Source, e.RequestedBy, e.Reason))
}

// actionResult is a result envelope's payload.
type actionResult struct {
	Action
	Result ActionResult `json:"result"`
}

func (t *timeline) call(e actionResult) {
	names := make([]string, len(e.Chain.Links))
	for i, l := range e.Chain.Links {
		names[i] = l.AgentName
	}
	layer, chain, r := e.Actor.Layer, e.Chain.OriginSub+" > "+strings.Join(names, " > "), e.Result
	if r.Status == ActionDenied {
		t.under(layer, "← %s REFUSED for %s", e.Request.ToolID, chain)
	} else if n := len(names); n > 0 {
		t.under(layer, "← %s %s for %s in %.2f ms; %d¢ spent, %d¢ left; fuel %d",
			e.Request.ToolID, r.Status, chain, float64(r.TimingUS)/1000, r.Cents, e.Chain.Links[n-1].RemainingBudgetCents, r.Fuel)
	}
	if r.Error != nil {
		for _, text := range explained("  ", r.Error) {
			t.under(layer, "%s", text)
		}
	}
}

func (t *timeline) log(e Log) {
	const most = 10
	lines := strings.Split(e.Text, "\n")
	for _, text := range lines[:min(len(lines), most)] {
		t.under(e.Name(), "%s %s| %s", e.Plugin, e.Stream, textfile.Clip(text, 200))
	}
	if len(lines) > most {
		t.under(e.Name(), "%s %s: %d more lines with --json", e.Plugin, e.Stream, len(lines)-most)
	}
}

func (t *timeline) fetch(e Fetch) {
	outcome := fmt.Sprintf("%d, %d bytes", e.Status, e.ReceivedBytes)
	if e.Error != nil {
		outcome = e.Error.Message
	}
	t.under(e.Name(), "http %s %s: %s", e.Method, textfile.Clip(e.URL, 120), outcome)
}

func (t *timeline) summary(e Summary) {
	s := e.Spend
	t.foot = append(t.foot, fmt.Sprintf("spend   %d¢ of %d¢; tool calls: %d made, %d refused; fuel %d; %d layers in %.2f ms",
		s.Cents, s.BudgetCents, s.ToolCalls, s.Refused, s.Fuel, e.LayerCount, e.TimingMS))
}
