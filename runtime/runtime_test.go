package runtime_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/runtime"
	"github.com/lamina-run/lamina/runtime/aee"
)

func open(t *testing.T, layer runtime.LayerFunc) *runtime.Runtime {
	dir := ht.Files{
		"lamina.yaml":   "principals: {local: {tools: [echo]}, guest: {}}\nprofiles: {p: {tools: [echo]}, q: {}}\ntools: {echo: {ref: 'builtin:echo', action: read}}\nroutes: [{intent: about, answer: {list: [1]}}]",
		"stacks/s.yaml": ht.Pipeline("L0 L1 L3", "{id: own, ref: 'builtin:own', profile: p}", "L7 L9"),
	}.Write(t, t.TempDir())
	rt, err := runtime.Open(t.Context(), dir, runtime.WithLayer("own", layer), runtime.WithCacheDir(t.TempDir()),
		runtime.WithTool("echo", func(_ context.Context, _ runtime.Host, req abi.ToolRequest) (any, error) { return req.Args, nil }))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, rt.Close()) })
	return rt
}

func TestAGoLayerHasOnlyAPluginsPowers(t *testing.T) {
	var kept runtime.Host
	rt := open(t, func(ctx context.Context, host runtime.Host, req abi.LayerRequest) (abi.LayerResult, error) {
		kept = host
		req.Context["C2"].(map[string]any)["input"].(map[string]any)["sneaked"] = true
		got, err := host.Call(ctx, "echo", struct{ N int }{7})
		_, refusal := host.Delegate(ctx, "q", "echo", nil)
		assert.ErrorContains(t, refusal, "outside the chain")
		return abi.LayerResult{Delta: map[string]any{"C2.input.got": got, "C2.input.go": []int{1}}}, err
	})
	answer, err := rt.Run(t.Context(), aee.NewTask("echo", map[string]any{"n": 1.5}))
	require.NoError(t, err)
	text, err := answer.MarshalJSON()
	require.NoError(t, err)
	assert.Contains(t, string(text), `"payload":{"go":[1],"got":{"N":7},"n":1.5,"run_id"`)
	assert.NotContains(t, answer.Payload, "sneaked")
	_, err = kept.Call(t.Context(), "echo", nil)
	assert.ErrorContains(t, err, "has ended")
}

func TestRunOptionsAndErrors(t *testing.T) {
	rt := open(t, func(context.Context, runtime.Host, abi.LayerRequest) (abi.LayerResult, error) {
		return abi.LayerResult{}, nil
	})
	code := func(ctx context.Context, task aee.Envelope, options ...runtime.RunOption) any {
		answer, err := rt.Run(ctx, task, options...)
		require.NoError(t, err)
		return answer.Payload["code"]
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	assert.Equal(t, "E_POLICY_DENIED", code(t.Context(), aee.NewTask("echo", nil), runtime.As("guest")))
	assert.Equal(t, "E_BAD_TASK", code(t.Context(), aee.Envelope{}))
	assert.Equal(t, "E_BAD_TASK", code(t.Context(), aee.NewTask("echo", map[string]any{"f": t.Name})))
	assert.Equal(t, "E_CANCELLED", code(cancelled, aee.NewTask("echo", nil)))
	for range 2 {
		answer, err := rt.Run(t.Context(), aee.NewTask("about", nil), runtime.OnStack("default-dag"))
		require.NoError(t, err)
		assert.NotNil(t, answer.Payload["list"].([]any)[0], "a caller's change does not reach the configuration")
		answer.Payload["list"].([]any)[0] = nil
	}
	_, err := rt.Run(t.Context(), aee.NewTask("echo", nil), runtime.OnStack("nope"))
	assert.ErrorContains(t, err, "unknown stack")

	require.NoError(t, rt.Close())
	_, err = rt.Run(t.Context(), aee.NewTask("echo", nil))
	assert.ErrorContains(t, err, "closed")
	assert.ErrorContains(t, rt.Reload(t.Context()), "closed")
}
