package layers_test

import (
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
  local: {roles: [admin], tools: [t.*], scopes: [docs.*], budget_cents: 100, redact: [email, badge], memory: [pref.*]}
  guest: {tools: [t.echo], scopes: [docs.public], memory: [pref.*]}
redaction:
  badge: {pattern: 'B-\d{4}', keys: [password]}
tools:
  t.echo: {ref: 'builtin:script', action: read}
  t.write: {ref: 'builtin:script'}
  t.drop: {ref: 'builtin:script', action: irreversible}
  t.pair: {ref: 'builtin:script', action: read, config: {meet: 2}}
  t.fails: {ref: 'builtin:script', action: read, config: {fail: 'broken for a@example.com'}}
  t.text: {ref: 'builtin:script', action: read, config: {result: plain}}
  t.mail: {ref: 'builtin:script', action: read, unredacted_args: [to], output_schema: {properties: {to: {pattern: '@'}, body: {not: {pattern: '@'}}}}}
  t.typed: {ref: 'builtin:script', action: read, output_schema: {required: [n]},
    input_schema: {properties: {n: {type: integer}, window: {default: 24h}}}}
`

func open(t *testing.T, more string, files ...string) *ht.Workspace {
	t.Helper()
	all := ht.Files{"lamina.yaml": base + more}
	for i := 0; i < len(files); i += 2 {
		all[files[i]] = files[i+1]
	}
	return ht.Open(t, all)
}

func requiring(intent, payload, requires string) ht.Request {
	return ht.Request{Task: `{"intent":"` + intent + `","payload":` + payload + `,"requires":` + requires + `}`}
}

func TestL1NeverTrustsFrom(t *testing.T) {
	w := open(t, "", "stacks/s.yaml", ht.Pipeline("L0 L1", ht.Script("see", "show: true", "reads: [C1]")))
	r := w.Do(ht.Request{Task: `{"intent":"any.thing","from":"local","payload":{}}`, As: "guest"})
	assert.Equal(t, `{"C1":{"redact":[],"roles":[],"scopes":["docs.public"],"user_id":"guest"}}`, r.Saw("see"))
}

func TestL2AnswersWithoutTheGate(t *testing.T) {
	w := open(t, "routes: [{intent: about.*, answer: {name: demo, mail: a@example.com}}, {intent: t.report, tool: t.write}]")
	first := w.Do(ht.Request{Task: `{"intent":"t.echo","id":"task-0001","payload":{"a":1}}`})
	for task, want := range map[[2]string]string{
		{"about.us", `{}`}:          `{"mail":"[REDACTED:email]","name":"demo"}`,
		{"aee.status.ping", `{}`}:   `{"pong":true}`,
		{"aee.status.health", `{}`}: `{"status":"healthy"}`,
		{"aee.spec.query", `{}`}:    `{"aee_version":"1"}`,
		{"aee.capability.list", `{"namespace_filter":"aee.status.*"}`}:                                 `{"intents":["aee.status.health","aee.status.ping"]}`,
		{"aee.context.fetch", `{"id":"no-such-id"}`}:                                                   `{"found":false}`,
		{"aee.context.refute", `{"id":"task-0001","reason":"stale"}`}:                                  `{"acknowledged":true}`,
		{"aee.validate.payload", `{"intent":"t.typed","payload_to_validate":{"n":1}}`}:                 `{"valid":true}`,
		{"aee.validate.payload", `{"intent":"t.typed","payload_to_validate":{"n":"one"}}`}:             `{"errors":["at /n: got string, want integer"],"valid":false}`,
		{"aee.validate.payload", `{"intent":"t.typed","payload_to_validate":{},"type_hint":"result"}`}: `{"errors":["missing property 'n'"],"valid":false}`,
	} {
		r := w.Run(task[0], task[1])
		assert.Equal(t, want, r.Result())
		assert.Equal(t, "L0.ingress.normalize L1.identity.scope L2.route.smart L9.assemble.respond L10.audit.writeback", r.Path())
	}
	w.Run("aee.status.pong", `{}`).Fails(failure.NoRoute, `did you mean "aee.status.ping"`)
	w.Run("aee.context.fetch", `{}`).Fails(failure.BadTask, `"id"`)

	for _, id := range []string{"task-0001", first.Envelope.ID} {
		fetch := ht.Task("aee.context.fetch", `{"id":"`+id+`"}`)
		assert.Contains(t, w.Do(ht.Request{Task: fetch}).Result(), `"a":1`)
		assert.Equal(t, `{"found":false}`, w.Do(ht.Request{Task: fetch, As: "guest"}).Result(), "another principal's record")
	}
	assert.Equal(t, `{"intents":["t.echo"]}`, w.Do(ht.Request{Task: ht.Task("aee.capability.list", `{"namespace_filter":"t"}`), As: "guest"}).Result())
}

func TestL2CachesForOnePrincipalOneInputAndOneConfiguration(t *testing.T) {
	const routes = "routes: [{intent: t.*, cache_ttl_ms: 600000}]\n"
	w := open(t, routes)
	ran := func(req ht.Request) bool {
		before := len(w.Calls())
		assert.Contains(t, w.Do(req).Result(), `"a":`)
		return len(w.Calls()) > before
	}
	task := ht.Request{Task: ht.Task("t.echo", `{"a":1}`)}
	assert.Equal(t, []bool{true, false}, []bool{ran(task), ran(task)})
	assert.True(t, ran(ht.Request{Task: ht.Task("t.echo", `{"a":2}`)}))
	assert.True(t, ran(ht.Request{Task: task.Task, As: "guest"}))
	write := ht.Request{Task: ht.Task("t.write", `{"a":1}`)}
	assert.Equal(t, []bool{true, true}, []bool{ran(write), ran(write)}, "a write is never answered from the cache")
	w.Do(requiring("t.echo", `{"a":1}`, `{"human_approval":true}`)).Fails(failure.Approval)

	ht.Files{"lamina.yaml": base + routes + "policy: [{id: now, when: 'true', effect: deny}]"}.Write(t, w.Dir)
	require.NoError(t, w.Host.Reload(t.Context()))
	w.Do(task).Fails(failure.Denied)
}

func TestL3(t *testing.T) {
	w := open(t, `policy:
  - {id: ask-first, when: "tool.action == 'irreversible'", effect: approve}
  - {id: no-prod, when: "input.?env.orValue('') == 'prod' && !('admin' in principal.roles)", effect: deny, reason: Only admins}
  - {id: frozen, when: "has(input.frozen)", effect: restrict, mode: restricted-readonly}
  - {id: quiet, when: "has(input.quiet)", effect: restrict}
  - {id: faulty, when: "has(input.faulty) && input.faulty.x", effect: restrict, mode: restricted-readonly}`)
	const gate = "L3.policy.gate"
	assert.Equal(t, []string{"POLICY_ALLOW"}, w.Run("t.echo", `{"env":"prod"}`).Codes(gate))
	r := w.Do(ht.Request{Task: ht.Task("t.echo", `{"env":"prod"}`), As: "guest"})
	assert.Equal(t, "policy:no-prod", r.Fails(failure.Denied, "Only admins").Rule)
	assert.Equal(t, []string{"POLICY_DENY"}, r.Codes(gate))
	w.Run("t.echo", `{"faulty":1}`).Fails(failure.Denied, "could not be evaluated")

	r = w.Run("t.echo", `{"frozen":1}`)
	assert.Equal(t, `{"frozen":1}`, r.Result())
	assert.Equal(t, []string{"POLICY_RESTRICT"}, r.Codes(gate))
	w.Run("t.write", `{"frozen":1}`).Fails(failure.Denied, "restricted by policy frozen")
	assert.Contains(t, w.Do(ht.Request{Task: ht.Task("t.write", `{"quiet":1}`), Stack: "default-dag"}).Result(), "restricted by policy quiet")

	for _, stack := range []string{"default", "default-dag", "realtime-alert", "deep-research"} {
		assert.True(t, w.Do(ht.Request{Task: ht.Task("t.drop", `{}`), Stack: stack}).Waiting(), stack)
	}
	w.Do(ht.Request{Task: ht.Task("t.drop", `{}`), As: "guest"}).Fails(failure.Denied, "outside the chain")
	assert.Equal(t, []string{"t.echo", "t.echo"}, w.Calls())
}

func TestL4AndL7RunStepsByTheirDependencies(t *testing.T) {
	w := open(t, `routes:
  - intent: sum
    steps:
      - {id: total, tool: t.echo, needs: [a, b], args: {unit: cm}, args_from: {sum: results.a.n + results.b.n, gone: input.?gone}}
      - {id: a, tool: t.pair, args_from: {n: input.x}}
      - {id: b, tool: t.pair, args: {n: 2, confidence: 0.5, evidence_refs: [b]}}
  - {intent: partly, steps: [{id: a, tool: t.write, needs: [z]}, {id: z, tool: t.fails}, {id: ok, tool: t.echo}]}`)
	assert.Equal(t, `{"confidence":0.5,"evidence_refs":["b"],"results":{"a":{"n":40},"b":{"confidence":0.5,"evidence_refs":["b"],"n":2},"total":{"sum":42,"unit":"cm"}}}`,
		w.Run("sum", `{"x":40}`).Result())

	r := w.Run("partly", `{}`)
	r.Fails(failure.Tool, "broken for [REDACTED:email]")
	assert.Equal(t, trace.VerifyPartial, ht.Events[trace.Verify](r, trace.IntentVerify)[0].Verification.Status)
	assert.NotContains(t, w.Calls(), "t.write")
	assert.NotContains(t, r.Text(), "a@example.com")

	assert.Equal(t, `{"output":"plain"}`, w.Run("t.text", `{}`).Result())
	w.Run("t.ecko", `{}`).Fails(failure.NoRoute, `did you mean "t.echo"`)
}

func TestAPluginCanPlan(t *testing.T) {
	run := func(plan string) *ht.Run {
		return open(t, "", "stacks/s.yaml", ht.Pipeline("L0 L1 L3", ht.Script("L4.own", "delta: {C2.plan: "+plan+"}"), "L6 L7 L9")).Run("any.thing", `{}`)
	}
	assert.Equal(t, `{"who":"[REDACTED:email]"}`, run("{steps: [{tool: t.echo, args: {who: a@example.com}}]}").Result())
	run("{steps: [{tool: t.nope}]}").Fails(failure.NoTool)
	run("{steps: [{id: a, tool: t.echo, needs: [a]}]}").Fails(failure.Layer, "cycle")
	run("{steps: [{tool: t.echo, args_from: {x: principal.id}}]}").Fails(failure.Layer, "args_from")
}

func TestBranchesCanShareAPlan(t *testing.T) {
	half := func(id string) string {
		return "{id: L7." + id + ", ref: 'builtin:l7.delegate', config: {steps: [" + id + "]}}"
	}
	w := open(t, "routes: [{intent: both, steps: [{id: a, tool: t.pair}, {id: b, tool: t.pair}]}]", "stacks/s.yaml",
		ht.DAG(ht.Layers("L0 L1 L3", half("a"), half("b"), "L9"), "L0.x L1.x", "L1.x L3.x", "L3.x L7.a", "L3.x L7.b", "L7.a L9.x", "L7.b L9.x"))
	assert.Equal(t, `{"results":{"a":{},"b":{}}}`, w.Run("both", `{}`).Result())
}

func TestL5KeepsToTheCallersScopes(t *testing.T) {
	w := open(t, `
sources: {public: {dir: public, scopes: [docs.public]}, staff: {dir: staff, scopes: [docs.staff]}}
routes: [{intent: find, query: input.q}]`,
		"public/a.md", "Intro\n\nRestoring a volume takes an hour. Ask a@example.com.\n"+strings.Repeat("Filler about volumes. ", 500),
		"staff/b.md", "The volume's restore key is in the safe.", "staff/c.md", "Lunch is at noon.")
	task := ht.Task("find", `{"q":"restore\" OR *","other":"lunch"}`)
	r := w.Do(ht.Request{Task: task, Stack: "deep-research"})
	assert.Len(t, r.Envelope.Payload["documents"], 2)
	assert.Contains(t, r.Result(), `"digest":"sha256:`)
	assert.NotContains(t, r.Result(), "a@example.com")

	r = w.Do(ht.Request{Task: task, As: "guest"})
	assert.NotContains(t, r.Text(), "staff")
	documents := r.Envelope.Payload["documents"].([]any)
	require.Len(t, documents, 1)
	excerpt := documents[0].(map[string]any)["excerpt"].(string)
	assert.Contains(t, excerpt, "Restoring")
	assert.LessOrEqual(t, len(excerpt), 512)
	w.Do(ht.Request{Task: ht.Task("find", `{"q":"zebra"}`), Stack: "deep-research"}).Fails(failure.Verification, "evidence")
}

func TestL6ShapesAndRedactsWhatToolsAreGiven(t *testing.T) {
	w := open(t, "")
	assert.Equal(t, `{"n":5,"window":"24h"}`, w.Run("t.typed", `{"n":"5"}`).Result())
	// The tool's output schema passes only if it was given the address in to and not in body.
	r := w.Run("t.mail", `{"to":"a@example.com","body":"from b@example.com, B-1234","password":"hunter2"}`)
	assert.Equal(t, `{"body":"from [REDACTED:email], [REDACTED:badge]","password":"[REDACTED:badge]","to":"[REDACTED:email]"}`, r.Result())
	for _, hidden := range []string{"@example.com", "B-1234", "hunter2"} {
		assert.NotContains(t, r.Text(), hidden)
	}

	urgent := `{"intent":"t.mail","priority":"urgent","reply_to":"c@example.com","payload":{"to":"a@example.com","body":"b@example.com"}}`
	r = w.Do(ht.Request{Task: urgent, Stack: "default-dag"})
	assert.Contains(t, r.Result(), `"body":"[REDACTED:email]"`, "a path with no L6 redacts too")
	assert.NotContains(t, r.Text(), "@example.com")

	late := open(t, "", "stacks/s.yaml", ht.Pipeline("L0 L1 L3 L4 L6", ht.Script("late", "delta: {C2.input.n: '7', C3.password: hunter2}"), "L7 L9"))
	r = late.Run("t.typed", `{"n":1}`)
	assert.Equal(t, `{"n":7,"window":"24h"}`, r.Result(), "a change after L6 still reaches the tool, shaped")
	assert.NotContains(t, r.Text(), "hunter2")
}

func TestL8(t *testing.T) {
	w := open(t, `routes:
  - {intent: done, tool: t.echo, done: result.n > 1}
  - {intent: shaped, tool: t.echo, output_schema: {required: [n]}}`)
	for _, c := range [][4]string{
		{"t.echo", `{"evidence_refs":["log:1"]}`, `{"evidence":true}`, ""},
		{"t.echo", `{"evidence_refs":[]}`, `{"evidence":true}`, "evidence is required"},
		{"t.echo", `{"evidence_refs":[" "]}`, `{"evidence":true}`, "evidence is required"},
		{"t.echo", `{"confidence":0.9}`, `{"min_confidence":0.9}`, ""},
		{"t.echo", `{"confidence":0.89}`, `{"min_confidence":0.9}`, "below the required 0.9"},
		{"t.echo", `{"confidence":96}`, `{"min_confidence":0.9}`, "gives none"},
		{"t.typed", `{}`, `{}`, "the output of t.typed breaks its schema"},
		{"shaped", `{}`, `{}`, "the route's output_schema"},
		{"done", `{"n":2}`, `{}`, ""},
		{"done", `{"n":1}`, `{}`, "definition of done does not hold"},
		{"done", `{}`, `{}`, "could not be evaluated"},
	} {
		if r := w.Do(requiring(c[0], c[1], c[2])); c[3] == "" {
			assert.Equal(t, c[1], r.Result())
		} else {
			r.Fails(failure.Verification, c[3])
		}
	}
	request := requiring("t.echo", `{}`, `{"evidence":true}`)
	request.Stack = "realtime-alert"
	w.Do(request).Fails(failure.Verification, "evidence is required")
}

func TestL9AddsWhatTheTaskAsksFor(t *testing.T) {
	w := open(t, "")
	assert.Equal(t, `{"summary":"fine","text":"fine"}`, w.Do(requiring("t.echo", `{"summary":"fine"}`, `{"format":"text"}`)).Result())
	for level, keys := range map[string]int{"none": 0, "minimal": 2, "standard": 6, "full": 7} {
		evidence, _ := w.Do(requiring("t.echo", `{"confidence":1}`, `{"decision_evidence":"`+level+`"}`)).Envelope.Payload["decision_evidence"].(map[string]any)
		assert.Len(t, evidence, keys, level)
	}
	assert.Contains(t, w.Do(ht.Request{Task: ht.Task("t.write", `{}`), Stack: "restricted-textonly"}).Result(), `"status":"NOT_EXECUTED"`)
	assert.NotContains(t, w.Calls(), "t.write")
}

func TestL10WritesBackOnlyPermittedMemory(t *testing.T) {
	w := open(t, "routes: [{intent: t.*, remember: {pref.last: result.v, other.last: result.v}}]", "stacks/s.yaml",
		ht.Pipeline("L0 L1 L3 L5", ht.Script("see", "show: true, delta: {C3: {remember: {pref.seen: true, root.key: 1}}}", "reads: [C3.memory]"), "L7 L9 L10"))
	w.Run("t.fails", `{}`).Fails(failure.Tool)
	r := w.Run("t.echo", `{"v":"a@example.com"}`)
	assert.Equal(t, `{"C3":{"memory":{}}}`, r.Saw("see"), "a failed run leaves nothing")
	assert.Equal(t, []string{"SEALED", "WRITEBACK_REFUSED", "MEMORY_WRITTEN"}, r.Codes("L10.x"))
	assert.Equal(t, `{"C3":{"memory":{"pref.last":"[REDACTED:email]","pref.seen":true}}}`, w.Run("t.echo", `{"v":2}`).Saw("see"))
	assert.Equal(t, `{"C3":{"memory":{}}}`, w.Do(ht.Request{Task: ht.Task("t.echo", `{"v":3}`), As: "guest"}).Saw("see"))
}

func TestTheStandardDAGTakesItsBranches(t *testing.T) {
	w := open(t, "")
	r := w.Do(ht.Request{Task: `{"intent":"t.echo","priority":"urgent","payload":{"a":1}}`, Stack: "default-dag"})
	assert.Equal(t, `{"a":1}`, r.Result())
	assert.Contains(t, r.Path(), "L3.policy.gate BR.realtime_alert L9")
	r = w.Do(ht.Request{Task: ht.Task("t.echo", `{"a":1}`), Stack: "default-dag"})
	assert.Equal(t, `{"a":1}`, r.Result())
	assert.Equal(t, 11, r.Summary().LayerCount)
}
