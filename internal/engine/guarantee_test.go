package engine_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/failure"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/layers"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/trace"
)

const denyAll = "policy: [{id: never, when: 'true', effect: deny}]"

func TestNothingGetsAroundTheGates(t *testing.T) {
	const admins = "bypass_policy: {allowed_roles: [admin]}"
	for name, c := range map[string]struct {
		stack string
		code  failure.Code
	}{
		"bypass_layers":        {ht.Pipeline("L0", ht.Script("a", "control: {bypass_layers: [L1.x, L3.x]}"), "L1 L3 L7 L9") + admins, failure.Denied},
		"branch_to":            {ht.Pipeline("L0 L1", ht.Script("a", "control: {branch_to: L7.x}"), "L3 L7 L9") + admins, failure.Denied},
		"branch_to, skipped":   {ht.Pipeline("L0 L1", ht.Script("a", "control: {branch_to: L7.x}", "on_error: skip"), "L3 L7 L9"), failure.Denied},
		"through the response": {ht.Pipeline("L0 L1", ht.Script("a", "control: {branch_to: L9.x}"), "L3 L9 L7"), failure.Denied},
		"a loose branch": {ht.DAG(ht.Layers("L0 L1", ht.Script("a", "control: {branch_to: BR.x}"), "{id: BR.x, ref: 'builtin:branch.alert_fast'}"),
			"L0.x L1.x", "L1.x a"), failure.Denied},
		"a gate that fails":             {ht.Pipeline("L0 L1", ht.Script("L3.own", "fail: broken"), "L7 L9"), failure.Layer},
		"a gate that denies, no halt":   {ht.Pipeline("L0 L1", ht.Script("L3.own", "decisions: [{code: POLICY_DENY}]"), "L7 L9"), failure.Denied},
		"a gate that halts and answers": {ht.Pipeline("L0 L1", ht.Script("L3.own", "delta: {C2.response: ok}, control: {halt_pipeline: true}"), "L7 L9"), failure.Denied},
		"a gate that ignores the rules": {ht.Pipeline("L0 L1", ht.Script("L3.own", "decisions: [{code: POLICY_ALLOW}]"), "L7 L9"), failure.Denied},
		"an identity layer that halts":  {ht.Pipeline("L0", ht.Script("L1.own", "control: {halt_pipeline: true}"), "L3 L7 L9"), failure.Identity},
		"a closing layer with a profile": {
			ht.Pipeline("L0 L1 L3 L7", ht.Script("L9.own", "calls: [{tool: t.write}]", "profile: caller")), failure.Denied,
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := open(t, c.stack, denyAll)
			w.Run("t.write", `{}`).Fails(c.code)
			assert.Empty(t, w.Calls())
		})
	}
}

func TestAnUnknownPrincipalRunsNothing(t *testing.T) {
	for _, stack := range []string{ht.Pipeline("L0 L1 L3 L7 L9"), ht.Pipeline("L0", ht.Script("L1.own", ""), "L3 L7"), ht.Pipeline("L2 L9"), ht.Pipeline("L9")} {
		w := open(t, stack, "routes: [{intent: hello, answer: hi}]")
		for _, intent := range []string{"hello", "t.echo"} {
			r := w.Do(ht.Request{Task: `{"intent":"` + intent + `","from":"local","payload":{"ssn":"078-05-1120"}}`, As: "nobody"})
			r.Fails(failure.Identity, `"nobody"`)
			assert.NotContains(t, r.Text(), "078-05-1120", "every rule applies to a stranger")
		}
		assert.Empty(t, w.Calls())
	}
}

func TestBypassPolicy(t *testing.T) {
	stack := ht.Pipeline("L0 L1 L3", ht.Script("free", ""), ht.Script("kept", ""), "L7 L9") + "bypass_policy: {allowed_roles: [admin], never_bypass: [kept]}"
	task := `{"intent":"t.echo","from":"local","payload":{},"requires":{"bypass_layers":["free","kept","L3.x","nope"]}}`
	w := open(t, stack)
	rulings := func(r *ht.Run) map[string]bool {
		allowed := map[string]bool{}
		for _, b := range ht.Events[trace.Bypass](r, trace.IntentBypass) {
			assert.Equal(t, r.Summary().Principal, b.RequestedBy)
			assert.NotEmpty(t, b.Rule)
			for _, id := range b.Layers {
				allowed[id] = b.Allowed
			}
		}
		return allowed
	}
	r := w.Do(ht.Request{Task: task})
	assert.Equal(t, "L0 L1 L3 kept L7 L9", r.Path())
	assert.Equal(t, map[string]bool{"free": true, "kept": false, "L3.x": false, "nope": false}, rulings(r))
	r = w.Do(ht.Request{Task: task, As: "guest"})
	assert.Equal(t, "L0 L1 L3 free kept L7 L9", r.Path())
	assert.False(t, rulings(r)["free"])

	jump := ht.Pipeline("L0 L1 L3", ht.Script("a", "control: {branch_to: L7.x}"), ht.Script("kept", ""), "L7") + "bypass_policy: {never_bypass: [kept]}"
	open(t, jump).Run("t.echo", `{}`).Fails(failure.Denied, "get around kept")
}

func TestTheAuditedException(t *testing.T) {
	const exception = "bypass_policy: {gate_exception: {roles: [admin], reason: recovery drill}}"
	for name, stack := range map[string]string{
		"bypassed":    ht.Pipeline("L0 L1", ht.Script("a", "control: {bypass_layers: [L3.own]}"), ht.Script("L3.own", "control: {halt_pipeline: true}"), "L7 L9"),
		"jumped over": ht.Pipeline("L0 L1", ht.Script("a", "control: {branch_to: L7.x}"), ht.Script("L3.own", "control: {halt_pipeline: true}"), "L7 L9"),
		"absent":      ht.Pipeline("L0 L7 L9"),
	} {
		t.Run(name, func(t *testing.T) {
			w := open(t, stack+exception, "policy: [{id: no-writes, when: \"tool.action == 'write'\", effect: deny}]")
			w.Do(ht.Request{Task: ht.Task("t.echo", `{}`), As: "guest"}).Fails(failure.Denied)
			w.Run("t.write", `{}`).Fails(failure.Denied, "no-writes")
			require.Empty(t, w.Calls())
			r := w.Run("t.echo", `{}`)
			assert.Equal(t, `{}`, r.Result())
			record := ht.Events[trace.Bypass](r, trace.IntentBypass)[0]
			assert.Equal(t, []any{true, "local", "recovery drill"}, []any{record.Allowed, record.RequestedBy, record.Reason})
		})
	}
}

func TestALayerSeesOnlyWhatItWasGiven(t *testing.T) {
	r := open(t, ht.Pipeline("L0 L1 L3", ht.Script("a", "show: true"), ht.Script("b", "show: true", "reads: [C1.roles, C2.input.x]"))).Run("any.thing", `{"x":1,"y":2}`)
	for _, partition := range []string{"C1", "C4", "C5", "C6"} {
		assert.NotContains(t, r.Saw("a"), partition+`":`)
	}
	assert.Equal(t, `{"C1":{"roles":["admin"]},"C2":{"input":{"x":1}}}`, r.Saw("b"))
}

func TestADeltaOutsideTheGrantIsRefusedWhole(t *testing.T) {
	const everything = "writes: [C0, C1, C2, C3, C4, C5, C6]"
	for delta, writes := range map[string]string{
		"C4.note: 1":                               "writes: [C3]",
		"C2: {input: {y: 1}}":                      "writes: [C3, C2.input.x]",
		"C2.input: {x: 1}":                         "writes: [C3, C2.input.x]",
		"C2.plan: {steps: [{tool: t.write}]}":      "writes: [C2, C3]",
		"C2: {plan: {steps: [{tool: t.write}]}}":   "writes: [C2, C3]",
		"C1.user_id: root":                         everything,
		"C1: {Identity: {roles: [root]}}":          everything,
		"C1.redact: []":                            everything,
		"C1: null":                                 everything,
		"C0.intent: t.write":                       everything,
		"C0.requires.human_approval: false":        everything,
		"C4.allowed_tools: [t.*, u.*]":             everything,
		"C4.allowed_tools: null":                   everything,
		"C4: {allowed_tools: {}}":                  everything,
		"C4.network_access: enabled":               everything,
		"C5.Execution.mode: full":                  everything,
		"C5: {mode: wide-open}":                    everything,
		"C5.mode.x: 1":                             everything,
		"C5.budget_cents: 101":                     everything,
		"C5.timeout_ms: 60001":                     everything,
		"C5.max_parallel: -1":                      everything,
		"C6.verification: {status: pass}":          everything,
		"C5.errors.z: {code: E_APPROVAL_REQUIRED}": everything,
		"C0.priority: urgent":                      everything,
		"C7.x: 1":                                  everything,
		"C3.d" + strings.Repeat(".d", 70) + ": 1":  everything,
	} {
		t.Run(delta[:min(len(delta), 40)], func(t *testing.T) {
			w := open(t, ht.Pipeline("L0 L1 L3", ht.Script("a", "delta: {C3.kept: 1, "+delta+"}", writes, "on_error: skip"), ht.Script("b", "show: true", "reads: [C3]"))+
				"policy_overrides: {mode: restricted-readonly, network_access: disabled}")
			r := w.Run("any.thing", `{}`)
			assert.Equal(t, `{"C3":{}}`, r.Saw("b"))
			exit := ht.Events[trace.Exit](r, trace.IntentExit)[3]
			require.Equal(t, trace.StatusSkipped, exit.Status)
			assert.Contains(t, exit.Error.Message, "was refused")
		})
	}
}

func TestALayerMayTighten(t *testing.T) {
	for delta, refusal := range map[string]string{
		"C4.allowed_tools: [t.echo]":   "C4.allowed_tools",
		"C5.mode: restricted-readonly": "C5.mode",
		"C5: {max_parallel: 0}":        "C5.max_parallel",
	} {
		w := open(t, ht.Pipeline("L0 L1 L3", ht.Script("a", "delta: {"+delta+"}", "writes: [C4, C5]"), "L7 L9"))
		assert.Equal(t, refusal, w.Run("t.write", `{}`).Fails(failure.Denied).Rule)
	}
}

// watchedLedger counts what is durable, and can refuse writes.
type watchedLedger struct {
	layers.Ledger
	mu       sync.Mutex
	onAppend func(records [][]byte) error
}

func (l *watchedLedger) Append(ctx context.Context, run ledger.Run, records [][]byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.onAppend(records); err != nil {
		return err
	}
	return l.Ledger.Append(ctx, run, records)
}

func watch(w *ht.Workspace, onAppend func([][]byte) error) {
	w.Host.Engine.Ledger = &watchedLedger{Ledger: w.Host.Engine.Ledger, onAppend: onAppend}
}

func TestAWriteStartsOnlyAfterItsRequestIsDurable(t *testing.T) {
	w := open(t, ht.Pipeline("L0 L1 L3 L7 L9"))
	var callsAtCommit []int
	watch(w, func(records [][]byte) error {
		if len(callsAtCommit) == 0 {
			assert.Contains(t, string(records[len(records)-1]), trace.IntentRequest)
		}
		callsAtCommit = append(callsAtCommit, len(w.Calls()))
		return nil
	})
	w.Run("t.write", `{}`).Result()
	assert.Equal(t, []int{0, 1}, callsAtCommit)
}

func TestALedgerThatCannotBeWrittenAllowsNothing(t *testing.T) {
	w := open(t, ht.Pipeline("L0 L1 L3", ht.Script("swallow", "calls: [{tool: t.write}]", "profile: caller", "on_error: skip"), "L7 L9"))
	full := errors.New("disk full")
	watch(w, func([][]byte) error { return full })
	o := w.Outcome(ht.Request{Task: ht.Task("t.echo", `{"a":1}`)})
	assert.Equal(t, failure.Ledger, o.Failure.Code)
	assert.Empty(t, w.Calls())

	readOnly := open(t, ht.Pipeline("L0 L1 L3 L7 L9"))
	watch(readOnly, func([][]byte) error { return full })
	o = readOnly.Outcome(ht.Request{Task: ht.Task("t.echo", `{"a":1}`)})
	assert.Equal(t, failure.Ledger, o.Failure.Code)
	assert.NotContains(t, o.Envelope.Payload, "a", "a result that is not recorded is not given")

	full = nil
	assert.Equal(t, `{"a":1}`, w.Run("t.echo", `{"a":1}`).Result())
}

func TestAPluginCannotSwallowTheNeedForApproval(t *testing.T) {
	for _, config := range []string{"calls: [{tool: t.write}]", "calls: [{tool: t.write}], strict: true", "calls: [{tool: t.write}, {tool: t.echo}], delta: {C2.response: fine}, control: {halt_pipeline: true}"} {
		w := open(t, ht.Pipeline("L0 L1 L3", ht.Script("a", config, "profile: caller"), "L7 L9"), "policy: [{id: ask, when: \"tool.name == 't.write'\", effect: approve}]")
		r := w.Run("t.echo", `{}`)
		r.Fails(failure.Approval, `"ask"`)
		assert.Equal(t, trace.OutcomeWaiting, r.Summary().Outcome)
		assert.Empty(t, w.Calls())
	}
}

func TestARunSeesOneConfiguration(t *testing.T) {
	stack := func(answer string) string {
		return ht.Pipeline("L0", ht.Script("first", "meet: 2, meeting: started"), ht.Script("second", "meet: 2, meeting: reloaded"), ht.Script("last", "delta: {C2.response: "+answer+"}"))
	}
	helper := func(id string) string {
		return strings.Replace(ht.Pipeline(ht.Script("a", "meet: 2, meeting: "+id)), "default", id, 1)
	}
	w := ht.Open(t, ht.Files{"lamina.yaml": base, "stacks/s.yaml": stack("old"), "stacks/a.yaml": helper("started"), "stacks/b.yaml": helper("reloaded")})
	task := ht.Task("any.thing", `{}`)
	var group sync.WaitGroup
	group.Go(func() { assert.Equal(t, "old", w.Outcome(ht.Request{Task: task}).Envelope.Payload["output"]) })
	before := w.Do(ht.Request{Task: task, Stack: "started"})

	ht.Files{"stacks/s.yaml": "stack_id: ["}.Write(t, w.Dir)
	require.ErrorContains(t, w.Host.Reload(t.Context()), "stacks/s.yaml:1")
	ht.Files{"stacks/s.yaml": ht.Pipeline(ht.Script("last", "delta: {C2.response: new}"))}.Write(t, w.Dir)
	require.NoError(t, w.Host.Reload(t.Context()))
	after := w.Run("any.thing", `{}`)
	assert.Equal(t, `{"output":"new"}`, after.Result())
	assert.NotEqual(t, before.Summary().Generation, after.Summary().Generation)

	w.Do(ht.Request{Task: task, Stack: "reloaded"})
	group.Wait()
}

func TestABranchCannotUndoAnothersLimitAtAJoin(t *testing.T) {
	for _, delta := range []string{"C5.Execution.mode.x: 1, C5.mode: full", "C5: {mode: {}}, C5.mode: full", "C5: {mode: null}, C5.mode: full"} {
		w := open(t, dag(ht.Layers("L0 L1 L3", ht.Script("guard", "delta: {C5.mode: restricted-readonly}", "writes: [C5]"),
			ht.Script("other", "delta: {"+delta+"}", "writes: [C5]", "on_error: skip"), "L7"), "L3.x guard", "L3.x other", "guard L7.x", "other L7.x"))
		assert.Equal(t, "L7.x", w.Run("t.write", `{}`).Fails(failure.Denied, "restricted-readonly").Layer)
	}
}

func TestToolsWaitForAGateOnAnotherBranch(t *testing.T) {
	for verdict, calls := range map[string]int{"POLICY_DENY": 0, "POLICY_ALLOW": 1} {
		w := open(t, dag(ht.Layers("L0 L1 L3 L7", ht.Script("first", "sleep_ms: 30"), ht.Script("L3.slow", "decisions: [{code: "+verdict+"}]")),
			"L3.x L7.x", "L1.x first", "first L3.slow"))
		assert.Equal(t, calls == 0, w.Run("t.write", `{}`).Failure != nil)
		assert.Len(t, w.Calls(), calls)
	}
}

func TestWhatIsVerifiedIsWhatIsAnswered(t *testing.T) {
	const task = `{"intent":"t.echo","payload":{"evidence_refs":["a"],"ok":false},"requires":{"evidence":true}}`
	swap := ht.Script("swap", "delta: {C2.response: {ok: true}}")
	for _, stack := range []string{ht.Pipeline("L0 L1 L3", swap, "L7 L8 L9"), ht.Pipeline("L0 L1 L3 L7 L8", swap, "L9"), ht.Pipeline("L0 L1 L3 L7 L9", swap)} {
		open(t, stack).Do(ht.Request{Task: task}).Fails(failure.Verification, "evidence is required")
	}
	const route = "routes: [{intent: t.echo, done: result.ok}]"
	open(t, ht.Pipeline("L0 L1 L3 L7 L9"), route).Do(ht.Request{Task: task}).Fails(failure.Verification, "definition of done")
	open(t, ht.Pipeline("L0 L1 L3 L7", ht.Script("L8.own", "control: {branch_to: L7.x}", "on_error: skip"), "L9")).Run("t.echo", `{}`).Fails(failure.Verification)
	open(t, ht.Pipeline("L0 L1 L3 L7 L8 L9")+"bypass_policy: {allowed_roles: [admin]}", route).
		Do(ht.Request{Task: `{"intent":"t.echo","payload":{"ok":false},"requires":{"bypass_layers":["L8.x"]}}`}).Result()
}

func TestNeverBypassHoldsInsideSubStacksAndAgainstHalts(t *testing.T) {
	inner := strings.Replace(ht.Pipeline(ht.Script("mask", "")), "default", "inner", 1) + "bypass_policy: {never_bypass: [mask]}"
	run := func(items ...string) *ht.Run {
		stack := ht.Pipeline(items...) + "bypass_policy: {allowed_roles: [admin]}"
		return ht.Open(t, ht.Files{"lamina.yaml": base, "stacks/s.yaml": stack, "stacks/i.yaml": inner}).Run("t.echo", `{}`)
	}
	const sub = "{id: BR.s, ref: 'stack:inner'}"
	answer := ht.Script("a", "delta: {C2.response: raw}, control: {halt_pipeline: true}")
	run("L0 L1 L3", ht.Script("a", "control: {branch_to: L7.x}"), sub, "L7").Fails(failure.Denied, "get around BR.s")
	assert.Contains(t, run("L0 L1 L3", ht.Script("a", "control: {bypass_layers: [BR.s]}"), sub, "L7").Path(), "BR.s/mask")
	run("L0 L1 L3 L7", answer, sub, "L9").Fails(failure.Denied, "get around BR.s")
	assert.Equal(t, `{"output":"raw"}`, run("L0 L1 L3", answer, "L7", sub, "L9").Result(), "before any tool it is a fast path")
}

func TestAnsweringOneHaltLeavesAnothersRefusal(t *testing.T) {
	halts := func(id string) string { return ht.Script(id, "meet: 2, control: {halt_pipeline: true}") }
	w := open(t, dag(ht.Layers("L0 L1 L3", halts("a"), halts("b"), ht.Script("handler", "sleep_ms: 20, delta: {C2.response: ok}")),
		"L3.x a", "L3.x b", "a handler control.halt_pipeline"))
	assert.Equal(t, "b", w.Run("any.thing", `{}`).Fails(failure.Halted).Layer)
}
