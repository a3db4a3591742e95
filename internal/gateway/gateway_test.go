package gateway_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/failure"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/runtime/adcs"
)

const workspace = `
principals:
  local: {tools: [t.*], scopes: [s.read, s.other], budget_cents: 10}
  idle: {scopes: [s.read]}
  brief: {tools: [t.*], max_tool_calls: 2}
profiles:
  reader: {tools: [t.read, t.nest, u.far], scopes: [s.read], budget_cents: 4, name: Reader}
  all: {tools: [t.*], scopes: [s.read], budget_cents: 100}
  none: {scopes: [s.read], budget_cents: 100}
  hasty: {tools: [t.*], max_wall_ms: 100}
  inner: {tools: [t.*], scopes: [s.read], budget_cents: 100}
tools:
  t.read: {ref: 'builtin:script', action: read, scopes: [s.read], cost_cents: 3}
  t.other: {ref: 'builtin:script', action: read, scopes: [s.other]}
  t.free: {ref: 'builtin:script', action: read, input_schema: {properties: {n: {type: integer}}}}
  t.slow: {ref: 'builtin:script', action: read, config: {sleep_ms: 30000}}
  t.fails: {ref: 'builtin:script', action: read, cost_cents: 2, config: {fail: broken}}
  t.nest: {ref: 'builtin:script', action: read, cost_cents: 1, profile: inner, config: {calls: [{tool: t.read}], strict: true}}
  t.loop: {ref: 'builtin:script', action: read, profile: inner, config: {calls: [{tool: t.loop}], strict: true}}
  t.mute: {ref: 'builtin:script', action: read, config: {calls: [{tool: t.free}], strict: true}}
  u.far: {ref: 'builtin:script', action: read}
policy:
  - {id: small, when: "has(args.n) && args.n == 13", effect: deny, reason: unlucky}
  - {id: typo, when: "has(args.boom) && args.boom.x == 1", effect: deny}
  - {id: shallow, when: "chain.depth > 2 && has(args.deep)", effect: restrict, tools: [t.read]}
`

func layerRun(t *testing.T, more, as, profile, config string) (*ht.Workspace, *ht.Run) {
	t.Helper()
	var keys []string
	if profile != "" {
		keys = append(keys, "profile: "+profile)
	}
	w := ht.Open(t, ht.Files{"lamina.yaml": workspace + more, "stacks/s.yaml": ht.Pipeline("L0 L1 L3", ht.Script("a", config+", delta: {C2.response: done}", keys...))})
	return w, w.Do(ht.Request{Task: ht.Task("any.thing", `{}`), As: as})
}

func TestARefusalSaysWhatRefusedAndWhatWouldPermit(t *testing.T) {
	for name, c := range map[string]struct{ as, profile, calls, code, reason, more string }{
		"no profile":        {"", "", "{tool: t.free}", "E5001", "has no profile", ""},
		"no such tool":      {"", "reader", "{tool: t.raed}", "E4001", `did you mean "t.read"?`, ""},
		"the profile":       {"", "reader", "{tool: t.free}", "E5001", "link 1 (reader) may call only t.read, t.nest | add t.free to profiles.reader.tools", ""},
		"the principal":     {"", "reader", "{tool: u.far}", "E5001", "link 0 (stack:default) may call only t.* | add u.far to principals.local.tools", ""},
		"both":              {"", "all", "{tool: u.far}", "E5001", "add u.far to principals.local.tools and profiles.all.tools", ""},
		"a scope":           {"", "all", "{tool: t.other}", "E5001", "add s.other to profiles.all.scopes", ""},
		"an empty link":     {"", "none", "{tool: t.free, profile: all}", "E5001", "link 1 (none) may call no tools", ""},
		"an empty root":     {"idle", "all", "{tool: t.free}", "E5001", "link 0 (stack:default) may call no tools", ""},
		"a cycle":           {"", "all", "{tool: t.free, profile: all}", "E5001", "would be a cycle", ""},
		"no such profile":   {"", "all", "{tool: t.free, profile: root}", "E5001", `no profile "root"`, ""},
		"depth":             {"", "all", "{tool: t.free, profile: inner}", "E5001", "limits.chain_depth", "limits: {chain_depth: 2}"},
		"arguments":         {"", "all", "{tool: t.free, args: {n: x}}", "E4003", "at /n: got string, want integer", ""},
		"a rule":            {"", "all", "{tool: t.free, args: {n: 13}}", "E5001", `"small" denies tool "t.free": unlucky | change the rule at lamina.yaml:`, ""},
		"a rule that fails": {"", "all", "{tool: t.free, args: {boom: 1}}", "E5001", `"typo" could not be evaluated`, ""},
		"a restriction":     {"", "all", "{tool: t.free, profile: inner, args: {deep: 1}}", "E5001", `"shallow"`, ""},
		"own budget":        {"", "reader", "{tool: t.read, times: 2}", "E2003", "link 1 (reader) has 1¢ left | raise profiles.reader.budget_cents", ""},
		"shared budget":     {"", "all", "{tool: t.read, profile: inner, times: 4}", "E2003", "raise principals.local.budget_cents", ""},
		"calls":             {"brief", "all", "{tool: t.free, times: 3}", "E2003", "raise principals.brief.max_tool_calls", ""},
		"wall time":         {"", "all", "{tool: t.slow, profile: hasty}", "E2003", "raise profiles.hasty.max_wall_ms", ""},
		"a tool's cycle":    {"", "all", "{tool: t.loop}", "E4002", "would be a cycle", ""},
		"a tool's profile":  {"", "all", "{tool: t.mute}", "E4002", "tool t.mute has no profile", ""},
	} {
		t.Run(name, func(t *testing.T) {
			_, r := layerRun(t, c.more, c.as, c.profile, "calls: ["+c.calls+"]")
			r.Result()
			decisions := r.Decisions("a")
			last := decisions[len(decisions)-1]
			assert.Equal(t, c.code, last.Code)
			assert.Contains(t, last.Reason, c.reason)
			for _, earlier := range decisions[:len(decisions)-1] {
				assert.Equal(t, "OK", earlier.Code)
			}
		})
	}
}

func TestADCSErrorsAreInside(t *testing.T) {
	_, r := layerRun(t, "", "", "reader", "calls: [{tool: t.read, times: 2}, {tool: t.read, profile: reader}]")
	assert.Contains(t, r.Text(), `"adcs":{"code":-32002,"error":"BUDGET","remainingBudgetCents":1}`)
	assert.Contains(t, r.Text(), `"adcs":{"code":-32003,"error":"CYCLE"}`)
}

func TestNestedCallsExtendTheChainAndShareItsBudget(t *testing.T) {
	_, r := layerRun(t, "", "", "all", "calls: [{tool: t.nest}, {tool: t.fails}]")
	entries := ht.Events[trace.Audit](r, trace.IntentAudit)
	require.Len(t, entries, 3)
	nested := entries[0]
	assert.Equal(t, adcs.AuditTool{Name: "t.read", OK: true}, nested.Tool)
	assert.Equal(t, "local", nested.OriginSub)
	assert.Equal(t, adcs.AuditDelegation{
		Depth: 3, Chain: []string{"default", "all", "inner"}, RunChain: []string{r.RunID, r.RunID + "/1", r.RunID + "/2"},
		ParentProfileID: new("all"), RemainingBudgetCents: 6,
	}, nested.Delegation)
	assert.Equal(t, adcs.AuditTool{Name: "t.fails"}, entries[2].Tool)
	assert.Equal(t, trace.Spend{Cents: 6, BudgetCents: 10, ToolCalls: 3}, r.Summary().Spend, "a tool that ran and failed keeps its price")
}

func TestParallelCallersAreBoundedAndNestingCannotDeadlock(t *testing.T) {
	var steps []string
	for i := range 6 {
		steps = append(steps, fmt.Sprintf("{id: s%d, tool: outer}", i))
	}
	w := ht.Open(t, ht.Files{
		"lamina.yaml": `
principals: {local: {tools: [outer, inner]}}
profiles: {p: {tools: [inner]}}
tools:
  outer: {ref: 'builtin:script', action: read, profile: p, config: {meet: 2, calls: [{tool: inner}], strict: true}}
  inner: {ref: 'builtin:script', action: read}
routes: [{intent: many, steps: [` + strings.Join(steps, ", ") + `]}]`,
		"stacks/s.yaml": ht.Pipeline("L0 L1 L3 L7 L9") + "defaults: {max_parallel_actions: 2}",
	})
	w.Run("many", `{}`).Result()
	assert.Len(t, w.Calls(), 12)
	assert.LessOrEqual(t, w.Peak(), 4)
}

func TestATamperedActionEnvelopeIsFound(t *testing.T) {
	w, r := layerRun(t, "", "", "all", "calls: [{tool: t.read, args: {n: 1}}]")
	key := w.PublicKey()
	checked := 0
	for _, record := range r.Records {
		if isAction, _ := trace.CheckAction(record, key); !isAction {
			continue
		}
		checked++
		for _, edit := range [][2]string{{`"n":1`, `"n":2`}, {`"originSub":"local"`, `"originSub":"other"`}, {`"createdAt":"2`, `"createdAt":"1`}, {`"sig":"base64:`, `"sig":"base64:AAAA`}, {`"executed"`, `"denied"`}} {
			if forged := strings.Replace(string(record), edit[0], edit[1], 1); forged != string(record) {
				_, err := trace.CheckAction([]byte(forged), key)
				assert.Error(t, err, edit[0])
			}
		}
	}
	assert.Equal(t, 2, checked)
}

func TestTheRunsOwnCallIsRefusedBeforeAnyStepStarts(t *testing.T) {
	w := ht.Open(t, ht.Files{"lamina.yaml": workspace + "routes: [{intent: two, steps: [{tool: t.free}, {tool: u.far, needs: [t_free]}]}]"})
	r := w.Run("two", `{}`)
	assert.Equal(t, "link[0]:stack:default", r.Fails(failure.Denied, "principals.local.tools").Rule)
	assert.Equal(t, "E5001", r.Envelope.Payload["accp_code"])
	assert.Empty(t, w.Calls())
	assert.Len(t, ht.Events[trace.Audit](r, trace.IntentAudit), 1)
}
