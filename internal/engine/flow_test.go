package engine_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/failure"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/trace"
)

const base = `
principals:
  local: {roles: [admin], tools: [t.*], budget_cents: 100, redact: [email]}
  guest: {tools: [t.*]}
profiles:
  caller: {tools: [t.*]}
tools:
  t.echo: {ref: 'builtin:script', action: read}
  t.write: {ref: 'builtin:script'}
  t.slow: {ref: 'builtin:script', action: read, config: {sleep_ms: 30000}, limits: {timeout_ms: 60000}}
`

func open(t *testing.T, stack string, more ...string) *ht.Workspace {
	t.Helper()
	return ht.Open(t, ht.Files{"lamina.yaml": base + strings.Join(more, "\n"), "stacks/s.yaml": stack})
}

func TestPipelineEmitsEveryKindOfEvent(t *testing.T) {
	w := open(t, ht.Pipeline("L0 L1 L2 L3", ht.Script("a", "control: {bypass_layers: [L5.x], branch_to: L4.x}"), ht.Script("b", ""), "L4 L5 L6 L7 L8 L9 L10")+
		"defaults: {bypass_allowed_for_roles: [admin]}")
	r := w.Run("t.echo", `{"n":12345678901234567890,"gone":null}`)
	assert.Equal(t, `{"gone":null,"n":12345678901234567890}`, r.Result())
	assert.Equal(t, "L0 L1 L2 L3 a L4 L6 L7 L8 L9 L10", r.Path())
	for _, intent := range []string{
		trace.IntentSelect, trace.IntentEnter, trace.IntentExit, trace.IntentDecision, trace.IntentPatch,
		trace.IntentBranch, trace.IntentBypass, trace.IntentVerify, trace.IntentSummary,
	} {
		assert.Contains(t, r.Text(), `"intent":"`+intent+`"`)
	}
	s := r.Summary()
	assert.Equal(t, []string{"L5.x"}, s.Bypassed)
	assert.Equal(t, []string{"b"}, s.Skipped)
	assert.Equal(t, "L4.x", *s.BranchTaken)
}

func TestRecordsLinkToTheTaskOrToEachOther(t *testing.T) {
	for _, link := range []string{"root", "span"} {
		r := open(t, ht.Pipeline("L0 L1 L3 L7 L9"), "audit: {link: "+link+"}").Run("t.echo", `{}`)
		for i, e := range r.Envelopes {
			if e.Type != "event" {
				continue
			}
			want := r.Envelopes[0].ID
			if link == "span" {
				want = r.Envelopes[i-1].ID
			}
			assert.Equal(t, want, e.ReplyTo, "%s record %d", link, i)
		}
	}
}

func TestControlFlagsInAPipeline(t *testing.T) {
	for name, c := range map[string]struct {
		layer, path, result string
		code                failure.Code
		message             string
	}{
		"halt with an answer": {layer: ht.Script("a", "delta: {C2.response: {a: x@example.com}}, control: {halt_pipeline: true}"), path: "a L9 z L10", result: `{"a":"[REDACTED:email]"}`},
		"halt without one":    {layer: ht.Script("a", "decisions: [{code: NO, reason: never}], control: {halt_pipeline: true}"), path: "a L9 z L10", code: failure.Halted, message: "NO: never"},
		"require_hitl":        {layer: ht.Script("a", "control: {require_hitl: true}"), path: "a L9 z L10", code: failure.Approval},
		"branch forward":      {layer: ht.Script("a", "control: {branch_to: L7.x}"), path: "a L7 L9 z L10", result: `{}`},
		"branch back":         {layer: ht.Script("a", "control: {branch_to: L1.x}"), path: "a L9 L10", code: failure.Layer, message: "neither after it"},
		"branch to itself":    {layer: ht.Script("a", "control: {branch_to: a}"), path: "a L9 L10", code: failure.Layer},
		"branch to nowhere":   {layer: ht.Script("a", "control: {branch_to: L7.y}"), path: "a L9 L10", code: failure.Layer, message: `did you mean "L7.x"`},
		"flag not permitted":  {layer: ht.Script("a", "control: {branch_to: L7.x}", "controls: [halt_pipeline]"), path: "a L9 L10", code: failure.Layer, message: "`controls`"},
		"failure":             {layer: ht.Script("a", "fail: broken"), path: "a L9 L10", code: failure.Layer, message: "broken"},
		"panic":               {layer: ht.Script("a", "panic: true"), path: "a L9 L10", code: failure.Layer, message: "as scripted"},
		"failure skipped":     {layer: ht.Script("a", "fail: broken, delta: {C2.input.x: 1}", "on_error: skip"), path: "a b L7 L9 z L10", result: `{}`},
		"layer time-out":      {layer: ht.Script("a", "sleep_ms: 30000", "limits: {timeout_ms: 20}"), path: "a L9 L10", code: failure.Timeout},
		"disabled":            {layer: ht.Script("a", "fail: broken", "enabled: false"), path: "b L7 L9 z L10", result: `{}`},
	} {
		t.Run(name, func(t *testing.T) {
			w := open(t, ht.Pipeline("L0 L1 L3", c.layer, ht.Script("b", ""), "L7 L9", ht.Script("z", ""), "L10"))
			r := w.Run("t.echo", `{}`)
			assert.Equal(t, "L0 L1 L3 "+c.path, r.Path())
			if c.code == "" {
				assert.Equal(t, c.result, r.Result())
				return
			}
			assert.Equal(t, "a", r.Fails(c.code, c.message).Layer)
			assert.Empty(t, w.Calls())
		})
	}
}

func TestAHaltAfterTheResponseWithholdsIt(t *testing.T) {
	r := open(t, ht.Pipeline("L0 L1 L3 L7 L9", ht.Script("guard", "control: {halt_pipeline: true}"), "L10")).Run("t.echo", `{"a":1}`)
	r.Fails(failure.Halted)
	assert.NotContains(t, r.Envelope.Payload, "a")
}

func TestAStackWithNoStandardEndsStillGivesARedactedRecordedAnswer(t *testing.T) {
	r := open(t, ht.Pipeline(ht.Script("only", "show: true, delta: {C2.response: 'to x@example.com'}"))).Run("any.thing", `{"k":1}`)
	assert.Equal(t, `{"output":"to [REDACTED:email]"}`, r.Result())
	assert.Contains(t, r.Saw("only"), `"input":{"k":1}`)
	assert.NotContains(t, r.Text(), "x@example.com")
}

func TestTimeouts(t *testing.T) {
	stack := ht.Pipeline("L0 L1 L3 L7 L8 L9 L10")
	t.Run("stack", func(t *testing.T) {
		r := open(t, stack+"defaults: {timeout_ms: 300}").Run("t.slow", `{}`)
		r.Fails(failure.Timeout, "300 ms", "defaults.timeout_ms")
		assert.True(t, strings.HasSuffix(r.Path(), "L9 L10"), r.Path())
	})
	t.Run("task", func(t *testing.T) {
		open(t, stack).Do(ht.Request{Task: `{"intent":"t.slow","payload":{},"requires":{"timeout_ms":30}}`}).Fails(failure.Timeout, "requires.timeout_ms")
	})
	t.Run("built-in layer", func(t *testing.T) {
		open(t, ht.Pipeline("L0 L1 L3", "{id: L7.x, ref: 'builtin:l7.delegate', limits: {timeout_ms: 30}}", "L9")).Run("t.slow", `{}`).Fails(failure.Timeout, "layer L7.x")
	})
	t.Run("lowered by a layer", func(t *testing.T) {
		open(t, ht.Pipeline("L0 L1 L3", ht.Script("a", "delta: {C5.timeout_ms: 200}", "writes: [C5]"), "L7 L9")).Run("t.slow", `{}`).Fails(failure.Timeout, "C5.timeout_ms")
	})
	t.Run("on_error does not outlast the stack's", func(t *testing.T) {
		w := open(t, ht.Pipeline("L0 L1 L3", ht.Script("a", "sleep_ms: 30000", "on_error: skip"), "L7 L9")+"defaults: {timeout_ms: 30}")
		w.Run("t.echo", `{}`).Fails(failure.Timeout)
		assert.Empty(t, w.Calls())
	})
}

var gates = []string{"L0.x L1.x", "L1.x L3.x"}

func dag(nodes string, edges ...string) string {
	return ht.DAG(nodes, append(edges, gates...)...)
}

func fan(width int, config string) string {
	nodes, edges := []string{"L0 L1 L3 L9"}, []string{}
	for i := range width {
		id := fmt.Sprint("n", i)
		nodes, edges = append(nodes, ht.Script(id, config)), append(edges, "L3.x "+id, id+" L9.x")
	}
	return dag(ht.Layers(nodes...), edges...)
}

func TestBranchesRunInParallelUpToTheLimit(t *testing.T) {
	// Each branch waits until three are under way, which cannot happen one at a time.
	w := open(t, fan(9, "meet: 3, sleep_ms: 5")+"defaults: {max_parallel_actions: 3}")
	assert.Contains(t, w.Run("any.thing", `{}`).Result(), "NOT_EXECUTED")
	assert.Equal(t, 3, w.Peak())
}

func TestAJoinMergesInTheFilesOrderWhateverEndsFirst(t *testing.T) {
	for _, sleeps := range [][2]int{{30, 0}, {0, 30}} {
		w := open(t, dag(ht.Layers("L0 L1 L3",
			ht.Script("a", fmt.Sprintf("sleep_ms: %d, delta: {C3: {who: a, a: 1, both: {a: 1}}, C4.allowed_tools: [t.echo, t.slow], C5.mode: restricted-readonly}", sleeps[0]), "writes: [C3, C4, C5]"),
			ht.Script("b", fmt.Sprintf("sleep_ms: %d, show: true, delta: {C3: {who: b, both: {b: 2}}, C4.allowed_tools: [t.echo, t.write], C5.mode: full}", sleeps[1]), "reads: [C3]", "writes: [C3, C4, C5]"),
			ht.Script("dead", "delta: {C3.dead: true}"),
			ht.Script("join", "show: true", "reads: [C3, C4.allowed_tools, C5.mode]")),
			"L3.x a", "L3.x b", "L3.x dead false", "a join", "b join", "dead join"))
		r := w.Run("any.thing", `{}`)
		assert.Equal(t, `{"C3":{}}`, r.Saw("b"), "a branch does not see its sibling")
		assert.Equal(t, `{"C3":{"a":1,"both":{"a":1,"b":2},"who":"b"},"C4":{"allowed_tools":["t.echo"]},"C5":{"mode":"restricted-readonly"}}`, r.Saw("join"))
		enters := ht.Events[trace.Enter](r, trace.IntentEnter)
		assert.Equal(t, []string{"a", "b"}, enters[len(enters)-1].After)
		assert.Equal(t, []string{"dead"}, r.Summary().Skipped)
	}
}

func TestEdges(t *testing.T) {
	nodes := ht.Layers("L0 L1 L3", ht.Script("big", ""), ht.Script("small", ""), "L7 L9 L10")
	w := open(t, dag(nodes, "L3.x big context.C2.Task.input.n > 10 && context.C5.Execution.mode == 'full'", "L3.x small context.C2.input.n <= 10.5 && control.halt_pipeline != true",
		"big L7.x", "small L7.x", "L7.x L9.x", "L9.x L10.x"))
	r := w.Run("t.echo", `{"n":11}`)
	assert.Equal(t, "L0 L1 L3 big L7 L9 L10", r.Path())
	assert.Contains(t, ht.Events[trace.Branch](r, trace.IntentBranch)[0].Reason, "n > 10")
	assert.Equal(t, "L0 L1 L3 small L7 L9 L10", w.Run("t.echo", `{"n":2.5}`).Path())

	r = w.Run("t.write", `{}`)
	r.Fails(failure.Condition, "no such key: n", "has()", "stacks/s.yaml:")
	assert.Equal(t, "L0 L1 L3 L9 L10", r.Path())
	assert.NotContains(t, w.Calls(), "t.write")
}

func TestACostlyConditionFailsClosed(t *testing.T) {
	w := open(t, dag(ht.Layers("L0 L1 L3 L7"), "L3.x L7.x context.C2.input.l.all(a, context.C2.input.l.all(b, a == b))"), "limits: {cel_cost: 1000}")
	assert.Equal(t, `{"l":[1,1]}`, w.Run("t.echo", `{"l":[1,1]}`).Result())
	w.Run("t.echo", `{"l":[1`+strings.Repeat(",1", 100)+`]}`).Fails(failure.Condition, "limits.cel_cost")
}

func TestHaltsInADAG(t *testing.T) {
	nodes := ht.Layers("L0 L1 L3", ht.Script("a", "control: {halt_pipeline: true}"), ht.Script("handler", "delta: {C2.response: sorry}"), "L7 L9 L10")
	t.Run("only an edge that reads the flag is followed", func(t *testing.T) {
		w := open(t, dag(nodes, "L3.x a", "a handler control.halt_pipeline", "a L7.x", "handler L9.x", "L7.x L9.x", "L9.x L10.x"))
		r := w.Run("t.echo", `{}`)
		assert.Equal(t, `{"output":"sorry"}`, r.Result())
		assert.Equal(t, "L0 L1 L3 a handler L9 L10", r.Path())
	})
	t.Run("what follows the handler calls no tool", func(t *testing.T) {
		w := open(t, dag(nodes, "L3.x a", "a L7.x control.halt_pipeline", "L7.x L9.x"))
		w.Run("t.echo", `{}`).Fails(failure.Halted)
		assert.Empty(t, w.Calls())
	})
	t.Run("a denial follows no edge", func(t *testing.T) {
		w := open(t, dag(nodes, "L3.x handler control.halt_pipeline", "L3.x L7.x", "handler L9.x", "L7.x L9.x", "L9.x L10.x"), "policy: [{id: never, when: 'true', effect: deny}]")
		r := w.Run("t.echo", `{}`)
		r.Fails(failure.Denied, `"never"`)
		assert.Equal(t, "L0 L1 L3 L9 L10", r.Path())
	})
}

func TestBranchToANodeWithNoWayIn(t *testing.T) {
	w := open(t, dag(ht.Layers("{id: BR.fast, ref: 'builtin:branch.alert_fast'}", "L0 L1 L3", ht.Script("a", "control: {branch_to: BR.fast}"), "L4 L7 L9 L10"),
		"L3.x a", "a L4.x", "L4.x L7.x", "L7.x L9.x", "BR.fast L9.x", "L9.x L10.x"))
	r := w.Run("t.echo", `{"a":1}`)
	assert.Equal(t, `{"a":1}`, r.Result())
	assert.Equal(t, "L0 L1 L3 a BR.fast L9 L10", r.Path())
	assert.Equal(t, []string{"L4.x", "L7.x"}, ht.Events[trace.Branch](r, trace.IntentBranch)[0].Skipped)
}

func TestSubStacks(t *testing.T) {
	sub := func(id string, items ...string) string {
		return strings.Replace(ht.Pipeline(items...), "default", id, 1)
	}
	files := ht.Files{
		"lamina.yaml":     base + "\nroutes: [{intent: t.write, stack: narrow}]",
		"stacks/s.yaml":   ht.Pipeline("L0 L1 L3", ht.Script("mask", "delta: {C2.input.secret: null}"), "{id: BR.work, ref: 'stack:work'}", "L8 L9 L10"),
		"stacks/w.yaml":   sub("work", "L0", ht.Script("note", "delta: {C2.input.inner: true}"), "L7 L9 L10"),
		"stacks/n.yaml":   sub("narrow", "L0", "{id: BR.ro, ref: 'stack:ro'}", "L9"),
		"stacks/ro.yaml":  sub("ro", "L1 L3 L7") + "policy_overrides: {mode: restricted-readonly}",
		"stacks/far.yaml": sub("far", "L0 L1 L3", "{id: BR.slow, ref: 'stack:slow'}", "L9 L10"),
		"stacks/sl.yaml":  sub("slow", "L7") + "defaults: {timeout_ms: 30}",
	}
	w := ht.Open(t, files)
	r := w.Run("t.echo", `{"secret":1}`)
	assert.Equal(t, `{"inner":true}`, r.Result(), "the inner L0 does not bring the input back")
	assert.Equal(t, "L0 L1 L3 mask BR.work BR.work/L0 BR.work/note BR.work/L7 L8 L9 L10", r.Path())
	assert.Len(t, ht.Events[trace.Select](r, trace.IntentSelect), 2)

	w.Run("t.write", `{}`).Fails(failure.Denied, "restricted-readonly")
	assert.Equal(t, `{}`, w.Do(ht.Request{Task: ht.Task("t.echo", `{}`), Stack: "narrow"}).Result(), "gates inside a sub-stack count")
	w.Do(ht.Request{Task: ht.Task("t.slow", `{}`), Stack: "far"}).Fails(failure.Timeout, "stack slow")

	gen, release, err := w.Host.Acquire()
	require.NoError(t, err)
	defer release()
	_, err = gen.Stack("work")
	assert.ErrorContains(t, err, "only as a sub-stack")
}

func TestRetries(t *testing.T) {
	const tools = `
  t.flaky: {ref: 'builtin:script', action: read, config: {fail_first: 2}}
  t.unsure: {ref: 'builtin:script', action: read, config: {result: {confidence: 0.2}}}
  t.risky: {ref: 'builtin:script', config: {fail_first: 1}}
  t.broken: {ref: 'builtin:script', action: read, config: {fail: broken}}
routes:
  - {intent: t.unsure, min_confidence: 0.9}
  - {intent: both, steps: [{tool: t.echo}, {tool: t.flaky}]}`
	stack := ht.Pipeline("L0 L1 L3 L7", ht.Script("between", ""), "L8 L9") + "defaults: {max_retries: 2}"
	for name, c := range map[string]struct {
		intent string
		calls  int
		code   failure.Code
	}{
		"until it works":                {"t.flaky", 3, ""},
		"only the step that failed":     {"both", 4, ""},
		"no more than the limit":        {"t.unsure", 3, failure.Verification},
		"never after a write":           {"t.risky", 1, failure.Tool},
		"not what the tool calls final": {"t.broken", 1, failure.Tool},
	} {
		t.Run(name, func(t *testing.T) {
			w := open(t, stack, tools)
			r := w.Run(c.intent, `{}`)
			if assert.Len(t, w.Calls(), c.calls); c.code != "" {
				r.Fails(c.code)
				return
			}
			r.Result()
			assert.Equal(t, "L0 L1 L3 L7 between L8 L7 between L8 L7 between L8 L9", r.Path())
		})
	}
	t.Run("a plugin that always asks is stopped", func(t *testing.T) {
		w := open(t, ht.Pipeline("L0 L1 L3 L7", ht.Script("L8.own", "control: {branch_to: L7.x}"), "L9")+"defaults: {max_retries: 2}")
		w.Run("t.echo", `{}`).Fails(failure.Verification, "allows 2 retries")
		assert.Len(t, w.Calls(), 3)
	})
}

func TestAMalformedTaskIsAnsweredAndRecorded(t *testing.T) {
	r := open(t, ht.Pipeline("L0 L1 L3 L7")).Do(ht.Request{Task: `{"v":"1","id":"task-0001","corr":"corr-0001","intent":"t.echo","payload":[]}`})
	r.Fails(failure.BadTask, `"payload" must be an object`)
	assert.Equal(t, []string{"task-0001", "corr-0001", ""}, []string{r.Envelope.ReplyTo, r.Envelope.Corr, r.Path()})
}
