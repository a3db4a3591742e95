package gateway

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/bench/turns"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// nowhere stands in for the ledger, which these tests do not read.
type nowhere struct{}

func (nowhere) Append(context.Context, ledger.Run, [][]byte) error { return nil }
func (nowhere) Sign([]byte) []byte                                 { return nil }
func (nowhere) KeyID() string                                      { return "" }

type handlerFunc func() (any, error)

func (f handlerFunc) Call(context.Context, *Caller, map[string]any) (any, error) { return f() }

func begin(c *config.Config, tools map[string]*Tool, p *config.Principal) *Caller {
	recorder := trace.NewRecorder(nowhere{}, trace.Options{Run: ledger.Run{ID: "run_01MA8GRP7A476DMSKCYXHKD5XS"}, InlineBytes: 100})
	var d bundle.Delta
	d.Set(jsonv.List(p.Tools), "C4", "allowed_tools")
	d.Set(bundle.ModeFull, "C5", "mode")
	d.Set(jsonv.Int(8), "C5", "max_parallel")
	d.Set(jsonv.Int(p.BudgetCents), "C5", "budget_cents")
	return New(c, tools, "").Begin(Start{Principal: p, StackID: "s", Parallel: 64, Trace: recorder}).Stack(View{Context: bundle.Empty().Apply(d), Allowed: true})
}

func TestNoChainWidens(t *testing.T) {
	patterns := []string{"a", "a.*", "a.b", "a.b.*", "a.b.c", "b.*", "b.x", "*"}
	names := []string{"a", "a.b", "a.c", "a.b.c", "a.b.d", "b.x", "b.y", "c"}
	random := rand.New(rand.NewPCG(7, 7))
	pick := func(from []string, most int) (list []string) {
		for range random.IntN(most + 1) {
			list = append(list, from[random.IntN(len(from))])
		}
		return list
	}
	authority := func() config.Authority {
		return config.Authority{Tools: pick(patterns, 6), Scopes: pick(patterns, 6), BudgetCents: random.Int64N(50)}
	}
	deepAllows := 0
	for range 2000 {
		c := &config.Config{Profiles: map[string]*config.Profile{}, Limits: config.Limits{ChainDepth: 5}}
		for i := range 6 {
			c.Profiles[fmt.Sprint(i)] = &config.Profile{ID: fmt.Sprint(i), Authority: authority()}
		}
		tools := map[string]*Tool{}
		for _, name := range names {
			tools[name] = &Tool{Name: name, Entry: &config.Tool{Scopes: pick(names, 1)}}
		}
		principal := &config.Principal{ID: "p", Authority: authority()}
		caller, asked, used := begin(c, tools, principal), []config.Authority{principal.Authority}, []string{}
		for range 8 {
			id := fmt.Sprint(random.IntN(6))
			child, refusal := caller.As(id)
			if require.Equal(t, slices.Contains(used, id) || len(asked) == 5, refusal != nil); refusal != nil {
				continue
			}
			asked, used = append(asked, c.Profiles[id].Authority), append(used, id)
			require.Subset(t, caller.Callable(), child.Callable())
			for _, name := range child.Callable() {
				deepAllows += len(used) - 1
				for _, a := range asked {
					require.True(t, adcs.MatchAny(a.Tools, name))
					require.Len(t, adcs.IntersectScopes(a.Scopes, tools[name].Entry.Scopes), len(tools[name].Entry.Scopes))
				}
			}
			chain := child.Chain()
			require.Equal(t, "p", chain.OriginSub)
			require.Len(t, chain.Links, len(asked))
			require.Equal(t, min(chain.Links[len(asked)-2].RemainingBudgetCents, c.Profiles[id].BudgetCents), chain.Links[len(asked)-1].RemainingBudgetCents)
			caller = child
		}
	}
	require.Greater(t, deepAllows, 100, "the chains must allow something for this to show anything")
}

func TestParallelSpendersNeverExceedABudget(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 8))
		authority := func(most int64) config.Authority {
			return config.Authority{Tools: []string{"t"}, BudgetCents: random.Int64N(most), MaxToolCalls: new(random.Int64N(most)), MaxFuel: new(random.Int64N(10 * most))}
		}
		c := &config.Config{Profiles: map[string]*config.Profile{}, Limits: config.Limits{ChainDepth: 10}}
		cost := 1 + random.Int64N(4)
		var started atomic.Int64
		tool := &Tool{Name: "t", Entry: &config.Tool{Action: "read", CostCents: cost}, Handler: handlerFunc(func() (any, error) { return nil, nil })}
		principal := &config.Principal{ID: "p", Authority: authority(100)}
		callers := []*Caller{begin(c, map[string]*Tool{"t": tool}, principal)}
		for i := range 8 {
			id := fmt.Sprint(i)
			c.Profiles[id] = &config.Profile{ID: id, Authority: authority(60)}
			child, refusal := callers[random.IntN(len(callers))].As(id)
			require.Nil(t, refusal)
			callers = append(callers, child)
		}
		// What each link and all below it were allowed, counted apart from the gateway's own books.
		type count struct{ calls, fuel atomic.Int64 }
		counts := map[*link]*count{}
		for _, caller := range callers {
			counts[caller.link] = &count{}
		}
		var group sync.WaitGroup
		for _, caller := range callers {
			for range 2 {
				group.Go(func() {
					for range 10 {
						_, refusal := caller.Call(t.Context(), "t", map[string]any{})
						drawn := caller.DrawFuel(12, 20)
						caller.ReturnFuel(drawn / 4)
						for l := caller.link; l != nil; l = l.parent {
							if counts[l].fuel.Add(drawn - drawn/4); refusal == nil {
								counts[l].calls.Add(1)
							}
						}
						if refusal == nil {
							started.Add(1)
						}
					}
				})
			}
		}
		group.Wait()
		for l, n := range counts {
			require.LessOrEqual(t, n.calls.Load()*cost, l.asked.BudgetCents, "seed %d", seed)
			require.LessOrEqual(t, n.calls.Load(), *l.asked.MaxToolCalls)
			require.LessOrEqual(t, n.fuel.Load(), *l.asked.MaxFuel)
		}
		// The root tried 20 calls itself, so it was refused only once nothing was left.
		require.GreaterOrEqual(t, started.Load(), min(20, principal.BudgetCents/cost, *principal.MaxToolCalls))
		require.Equal(t, started.Load()*cost, callers[0].run.Spend().Cents)
	}
}

// BenchmarkDecision is the whole decision at depth 5: chain, C4, mode, a CEL rule, the argument schema and the budgets.
func BenchmarkDecision(b *testing.B) {
	const grant = "{tools: [backup.*, text.vowels, web.search], scopes: [backups.*, text.read], budget_cents: 1000000, max_tool_calls: 1000}"
	var report conf.Report
	root, _ := conf.Parse("lamina.yaml", fmt.Appendf(nil, `
principals: {local: %s}
profiles: {planner: %[1]s, researcher: %[1]s, reader: %[1]s, checker: %[1]s}
tools:
  backup.status: {ref: 'builtin:x', action: read, scopes: [backups.read], cost_cents: 1,
    input_schema: {type: object, required: [cluster], properties: {cluster: {type: string}, window: {type: string}}}}
policy: [{id: ask-first, when: "tool.action == 'irreversible'", effect: approve}]`, grant), &report)
	c := config.Decode(root, &report)
	require.NoError(b, report.Err())
	tool := &Tool{Name: "backup.status", Entry: c.Tools["backup.status"], Input: c.Tools["backup.status"].Input}
	caller := begin(c, map[string]*Tool{tool.Name: tool}, c.Principals["local"])
	for id := range c.Profiles {
		caller, _ = caller.As(id)
	}
	document, err := json.Marshal(caller.Chain())
	require.NoError(b, err)
	require.Equal(b, 5, caller.Chain().Depth)
	args := map[string]any{"cluster": "node.lan", "window": "24h"}

	turns.Compare(b,
		turns.Side{Name: "lamina", Work: func() error {
			if f := caller.decide(tool.Name, tool, args); f != nil {
				return f
			}
			caller.refund(tool)
			return nil
		}},
		turns.Side{Name: "json.Unmarshal", Work: func() error { return json.Unmarshal(document, new(adcs.Chain)) }},
	)
}
