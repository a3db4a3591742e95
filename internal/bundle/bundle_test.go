package bundle_test

import (
	"crypto/sha256"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/jsonv/jsontest"
	"github.com/lamina-run/lamina/runtime/adcs"
)

func delta(t *testing.T, text string) bundle.Delta {
	t.Helper()
	v, err := jsonv.Parse([]byte(text), 64)
	require.NoError(t, err)
	d, err := bundle.ParseDelta(v.(map[string]any), 64)
	require.NoError(t, err)
	return d
}

// mergePatch is RFC 7386, written out plainly.
func mergePatch(target, patch any) any {
	members, ok := patch.(map[string]any)
	if !ok {
		return patch
	}
	old, _ := target.(map[string]any)
	out := map[string]any{}
	maps.Copy(out, old)
	for key, v := range members {
		if out[key] = mergePatch(old[key], v); v == nil {
			delete(out, key)
		}
	}
	return out
}

func TestDeltasAreMergePatchesAndLeaveTheOldBundleAlone(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for range 300 {
		b, want := bundle.Empty(), any(map[string]any{})
		var all bundle.Delta
		for range 5 {
			patch := jsontest.Object(random, 3)
			d, err := bundle.ParseDelta(map[string]any{"C3": patch}, 64)
			require.NoError(t, err)
			before, old := jsonv.Digest(b.All()), b
			b, want, all = b.Apply(d), mergePatch(want, patch), append(all, d...)
			require.True(t, jsonv.Equal(want, b.Value("C3")))
			require.Equal(t, before, jsonv.Digest(old.All()))

			recorded, err := bundle.ParseDelta(d.JSON(func(p bundle.Path, v any) (bundle.Path, any) { return p, v }), 64)
			require.NoError(t, err)
			require.Equal(t, b.Digest(), old.Apply(recorded).Digest(), "the recorded delta has the same effect")
		}
		require.Equal(t, b.Digest(), bundle.Empty().Apply(all).Digest())
	}
}

func TestDottedPathsReplaceAndLongNamesAreAliases(t *testing.T) {
	b := bundle.Empty().Apply(delta(t, `{"C2":{"a":{"x":1},"b":1},"C5":{"Execution":{"k":1}}}`)).
		Apply(delta(t, `{"C2.Task.a":{"y":null},"C2.b":null,"C2.no.such":null,"C5.Execution":{"j":2}}`))
	assert.JSONEq(t, `{"C0":{},"C1":{},"C2":{"a":{"y":null}},"C3":{},"C4":{},"C5":{"j":2,"k":1},"C6":{}}`, string(jsonv.Append(nil, b.All())))
}

func TestDigestIsTheHashOfThePartitionsHashes(t *testing.T) {
	var sums []byte
	for _, text := range []string{`{}`, `{}`, `{"a":1,"b":"<"}`, `{}`, `{}`, `{}`, `{}`} {
		sum := sha256.Sum256([]byte(text))
		sums = append(sums, sum[:]...)
	}
	assert.Equal(t, jsonv.DigestBytes(sums), bundle.Empty().Apply(delta(t, `{"C2":{"b":"<","a":1}}`)).Digest())
}

func TestMeetCoversExactlyWhatBothCover(t *testing.T) {
	random := rand.New(rand.NewPCG(4, 4))
	patterns := []string{"a", "a.*", "a.b", "a.b.*", "a.b.c", "b.*", "*"}
	pick := func() (list []string) {
		for range random.IntN(4) {
			list = append(list, patterns[random.IntN(len(patterns))])
		}
		return list
	}
	for range 1000 {
		a, b := pick(), pick()
		for _, name := range []string{"a", "a.b", "a.c", "a.b.c", "a.b.d", "b.x", "c"} {
			require.Equal(t, adcs.MatchAny(a, name) && adcs.MatchAny(b, name), adcs.MatchAny(bundle.MeetPatterns(a, b), name), "%v %v %s", a, b, name)
		}
	}
}

// FuzzAdmit gives a layer every partition, and checks that nothing it sends loosens a limit or changes the identity.
func FuzzAdmit(f *testing.F) {
	for _, seed := range []string{`{"C5.mode":"restricted"}`, `{"C4":{"allowed_tools":["a.b"]}}`, `{"C1":{"Identity":{"user_id":"x"}}}`, `{"C5":{"budget_cents":1e1}}`} {
		f.Add(seed)
	}
	f.Add(`{"C5":{"budget_cents":"x"},"C5.budget_cents":10}`)
	var start bundle.Delta
	start.Set("alice", "C1", "user_id")
	start.Set([]any{"a.*"}, "C4", "allowed_tools")
	start.Set(bundle.ModeReadOnly, "C5", "mode")
	start.Set(jsonv.Int(10), "C5", "budget_cents")
	before := bundle.Empty().Apply(start)
	var stricter bundle.Delta
	stricter.Set(jsonv.Int(1), "C5", "budget_cents")
	stricter.Set(bundle.ModeAnalysis, "C5", "mode")
	var grant bundle.Grant
	for _, p := range bundle.Partitions {
		grant.Writes = append(grant.Writes, bundle.Path{p})
	}
	f.Fuzz(func(t *testing.T, text string) {
		v, _ := jsonv.Parse([]byte(text), 16)
		patch, _ := v.(map[string]any)
		d, err := bundle.ParseDelta(patch, 16)
		if err != nil {
			return
		}
		if after, err := grant.Admit(before, d, true); err == nil {
			// At a join the same delta meets a stricter branch.
			joined := before.Tighten(stricter).Tighten(d)
			if budget, capped := joined.Ceiling("budget_cents"); !capped || budget > 1 || joined.Mode() != bundle.ModeAnalysis {
				t.Fatalf("the join loosened: %s", jsonv.Append(nil, joined.All()))
			}
			budget, capped := after.Ceiling("budget_cents")
			require.True(t, capped && budget <= 10)
			require.Equal(t, "alice", after.Text("C1", "user_id"))
			require.NotEqual(t, bundle.ModeFull, after.Mode())
			require.False(t, after.Permits("allowed_tools", "b.x"))
		}
	})
}
