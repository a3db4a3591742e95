package engine_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// TestRandomGraphsAgreeWithAModel checks which nodes run and what each is
// given: the deltas of its live ancestors, applied in the file's order.
func TestRandomGraphsAgreeWithAModel(t *testing.T) {
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 1))
		size := 3 + random.IntN(12)
		var nodes, edges []string
		keys := make([]string, size)
		// ancestors is nil for a node that no live edge reaches.
		ancestors := make([][]int, size)
		ancestors[0] = []int{}
		for i := range size {
			keys[i] = fmt.Sprint("k", random.IntN(3))
			nodes = append(nodes, ht.Script(fmt.Sprint("n", i), fmt.Sprintf("show: true, sleep_ms: %d, delta: {C3: {%s: %d}}", random.IntN(2), keys[i], i), "reads: [C3]"))
			for k, from := range random.Perm(i)[:min(i, 1+random.IntN(3))] {
				live := random.IntN(4) > 0 || i == 1 && k == 0
				edges = append(edges, fmt.Sprintf("n%d n%d %t", from, i, live))
				if live && ancestors[from] != nil {
					ancestors[i] = slices.Concat(ancestors[i], ancestors[from], []int{from})
				}
			}
		}
		r := open(t, ht.DAG(ht.Layers(nodes...), edges...)).Run("any.thing", `{}`)
		r.Result()
		for i, from := range ancestors {
			id := fmt.Sprint("n", i)
			require.Equal(t, from != nil, slices.Contains(r.Summary().Executed, id), "seed %d, %s", seed, id)
			if from == nil {
				continue
			}
			want := map[string]any{}
			for _, a := range slices.Sorted(slices.Values(from)) {
				want[keys[a]] = jsonv.Int(a)
			}
			require.Equal(t, string(jsonv.Append(nil, map[string]any{"C3": want})), r.Saw(id), "seed %d, %s", seed, id)
		}
	}
}

// TestRandomFlagsNeverRunAToolPastADenial gives random layers random control
// flags in random graphs. Every run must end, keep the trace's rules, and call nothing.
func TestRandomFlagsNeverRunAToolPastADenial(t *testing.T) {
	for seed := range uint64(120) {
		random := rand.New(rand.NewPCG(seed, 2))
		ids := []string{"n0", "L1.x", "n1", "n2", "L3.own", "n3", "L7.x", "L8.x", "n4", "L9.x", "L10.x", "BR.a", "BR.b"}
		pick := func() string { return ids[random.IntN(len(ids))] }
		script := func(id string) string {
			flags := []string{"", "", "branch_to: " + pick(), "branch_to: " + pick(), "bypass_layers: [" + pick() + ", L3.own]", "halt_pipeline: true", "require_hitl: true"}
			return ht.Script(id, "control: {"+flags[random.IntN(len(flags))]+"}", "on_error: "+[]string{"skip", "fail"}[random.IntN(2)])
		}
		// On odd seeds the gate allows, which takes the walk through the rest of the graph.
		denies := seed%2 == 0
		nodes := ht.Layers(script("n0"), "L1", script("n1"), script("n2"), ht.Script("L3.own", fmt.Sprintf("control: {halt_pipeline: %t}", denies)),
			script("n3"), "L7 L8", script("n4"), "L9 L10", script("BR.a"), "{id: BR.b, ref: 'builtin:branch.alert_fast'}")
		edges := []string{"n0 L1.x", "L1.x n1", "L1.x n2", "n1 L3.own", "n2 L3.own", "n2 L9.x control.halt_pipeline", "L3.own n3", "L3.own L7.x",
			"n3 L7.x", "L7.x L8.x", "L8.x n4", "n4 L9.x", "L9.x L10.x", "BR.a " + ids[1+random.IntN(10)], "BR.b L9.x"}
		w := open(t, ht.DAG(nodes, edges...)+"bypass_policy: {allowed_roles: [admin]}")
		r := w.Run("t.write", `{}`)
		if denies {
			require.Empty(t, w.Calls(), "seed %d\n%s", seed, r.Timeline())
		}
		executed := slices.Sorted(slices.Values(r.Summary().Executed))
		require.Equal(t, executed, slices.Compact(slices.Clone(executed)), "seed %d ran a node twice\n%s", seed, r.Timeline())
	}
}
