package extism_test

import (
	"context"
	"strings"
	"testing"

	sdk "github.com/extism/go-sdk"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/sandbox"
)

// BenchmarkCountVowels has Lamina metered and restored after each call, and the SDK with a time-out
// and its module compiled beforehand.
func BenchmarkCountVowels(b *testing.B) {
	wasm, input, ctx := sampleBytes(b, "count_vowels"), []byte(strings.Repeat("Hello, sandbox!", 20)), context.Background()
	check := func(b *testing.B, output []byte, err error) {
		if err != nil || !strings.HasPrefix(string(output), `{"count":80,`) {
			b.Fatalf("got %q, %v", output, err)
		}
	}
	for _, engine := range sandbox.Engines() {
		b.Run(strings.TrimSuffix("lamina-"+engine, "-"+sandbox.EngineWazero), func(b *testing.B) {
			p, err := newSandbox(b).Load(ctx, sandbox.Spec{Wasm: wasm, Engine: engine, Limits: sandbox.Limits{Fuel: 1e9}})
			require.NoError(b, err)
			for b.Loop() {
				result, err := p.Invoke(ctx, sandbox.Call{Export: "count_vowels", Request: input})
				check(b, result.Reply, err)
			}
		})
	}
	sdk.SetLogLevel(sdk.LogLevelOff)
	compiled, err := sdk.NewCompiledPlugin(ctx, sdk.Manifest{Wasm: []sdk.Wasm{sdk.WasmData{Data: wasm}}, Timeout: 5000}, sdk.PluginConfig{EnableWasi: true}, nil)
	require.NoError(b, err)
	defer func() { require.NoError(b, compiled.Close(ctx)) }()
	b.Run("extism-fresh", func(b *testing.B) {
		for b.Loop() {
			p, err := compiled.Instance(ctx, sdk.PluginInstanceConfig{})
			require.NoError(b, err)
			_, output, err := p.Call("count_vowels", input)
			check(b, output, err)
			require.NoError(b, p.Close(ctx))
		}
	})
	b.Run("extism-reused", func(b *testing.B) {
		p, err := compiled.Instance(ctx, sdk.PluginInstanceConfig{})
		require.NoError(b, err)
		for b.Loop() {
			_, output, err := p.Call("count_vowels", input)
			check(b, output, err)
		}
		require.NoError(b, p.Close(ctx))
	})
}
