package adcs_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/vectors"
	"github.com/lamina-run/lamina/runtime/adcs"
)

func cases[T any](t *testing.T, file string) []T {
	var suite struct{ Cases []T }
	require.NoError(t, json.Unmarshal(vectors.Read(t, "adcs/"+file), &suite))
	require.NotEmpty(t, suite.Cases)
	return suite.Cases
}

func TestPublishedVectors(t *testing.T) {
	for _, c := range cases[struct {
		Name                           string
		Parent, ChildProfile, Expected []string
	}](t, "intersect-scopes.json") {
		assert.Equal(t, c.Expected, adcs.IntersectScopes(c.Parent, c.ChildProfile), c.Name)
	}
	for _, c := range cases[struct {
		Name                                                 string
		ParentRemainingCents, ChildProfileMaxCents, Expected int64
	}](t, "compute-child-budget.json") {
		assert.Equal(t, c.Expected, adcs.ChildBudget(c.ParentRemainingCents, c.ChildProfileMaxCents), c.Name)
	}
	for _, c := range cases[struct {
		Name, TargetProfileID string
		Chain                 adcs.Chain
		Expected              bool
	}](t, "detect-cycle.json") {
		assert.Equal(t, c.Expected, adcs.DetectCycle(c.Chain, c.TargetProfileID), c.Name)
	}
}

func TestPublishedChainsSurviveARoundTrip(t *testing.T) {
	for _, name := range []string{"claude-code-subagent", "crewai-a2a", "langgraph-supervisor"} {
		data := vectors.Read(t, "adcs/chains/"+name+".json")
		var chain adcs.Chain
		var want, got map[string]any
		require.NoError(t, json.Unmarshal(data, &chain))
		require.NoError(t, json.Unmarshal(data, &want))
		again, err := json.Marshal(chain)
		require.NoError(t, err)
		require.NoError(t, json.Unmarshal(again, &got))
		delete(want, "_description")
		assert.Equal(t, want, got, name)
	}
}

func TestTheOnlyWildcardIsAFinalDotStar(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"a.*", "a.b.c"}: true, {"a.*", "a.b.*"}: true, {"*", "*"}: true,
		{"a.*", "a"}: false, {"a.*", "ab.c"}: false, {"*", "a"}: false, {"a*", "ab"}: false, {"a.*.c", "a.b.c"}: false,
	} {
		assert.Equal(t, want, adcs.Match(pair[0], pair[1]), pair)
	}
}

func ExampleIntersectScopes() {
	fmt.Println(adcs.IntersectScopes([]string{"github.*"}, []string{"github.repos.read", "slack.post"}))
	fmt.Println(adcs.IntersectScopes([]string{"github.repos.read"}, []string{"github.*"}))
	// Output:
	// [github.repos.read]
	// []
}

func ExampleIntersectTools() {
	fmt.Println(adcs.IntersectTools(nil, []string{"search"}), adcs.IntersectTools([]string{"mail"}, []string{"search"}))
	// Output: [search] []
}

func ExampleChain_Audit() {
	chain := adcs.Chain{OriginSub: "local", Depth: 2, Links: []adcs.Link{
		{AgentProfileID: "planner", AgentRunID: "r1", AgentName: "Planner"},
		{AgentProfileID: "reader", AgentRunID: "r2", AgentName: "Reader", RemainingBudgetCents: 9},
	}}
	entry := chain.Audit(time.Now(), "search", true)
	fmt.Println(entry.Agent.ProfileID, *entry.Delegation.ParentProfileID, entry.Delegation.Chain, entry.Delegation.RemainingBudgetCents)
	// Output: reader planner [Planner Reader] 9
}
