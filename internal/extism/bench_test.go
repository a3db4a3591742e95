package extism_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	sdk "github.com/extism/go-sdk"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/bench/turns"
	"github.com/lamina-run/lamina/internal/sandbox"
)

// BenchmarkCountVowels has Lamina metered and restored after each call, and the SDK with a time-out
// and its module compiled beforehand.
func BenchmarkCountVowels(b *testing.B) {
	wasm, input, ctx := sampleBytes(b, "count_vowels"), []byte(strings.Repeat("Hello, sandbox!", 20)), context.Background()
	check := func(output []byte, err error) error {
		if err == nil && !bytes.HasPrefix(output, []byte(`{"count":80,`)) {
			return fmt.Errorf("got %q", output)
		}
		return err
	}
	var sides []turns.Side
	for _, engine := range sandbox.Engines() {
		p, err := newSandbox(b).Load(ctx, sandbox.Spec{Wasm: wasm, Engine: engine, Limits: sandbox.Limits{Fuel: 1e9}})
		require.NoError(b, err)
		sides = append(sides, turns.Side{Name: strings.TrimSuffix("lamina-"+engine, "-"+sandbox.EngineWazero), Work: func() error {
			result, err := p.Invoke(ctx, sandbox.Call{Export: "count_vowels", Request: input})
			return check(result.Reply, err)
		}})
	}
	sdk.SetLogLevel(sdk.LogLevelOff)
	compiled, err := sdk.NewCompiledPlugin(ctx, sdk.Manifest{Wasm: []sdk.Wasm{sdk.WasmData{Data: wasm}}, Timeout: 5000}, sdk.PluginConfig{EnableWasi: true}, nil)
	require.NoError(b, err)
	defer func() { require.NoError(b, compiled.Close(ctx)) }()
	reused, err := compiled.Instance(ctx, sdk.PluginInstanceConfig{})
	require.NoError(b, err)
	call := func(p *sdk.Plugin) error {
		_, output, err := p.Call("count_vowels", input)
		return check(output, err)
	}
	b.Run("reused", func(b *testing.B) {
		turns.Compare(b, append(sides, turns.Side{Name: "extism-reused", Work: func() error { return call(reused) }})...)
	})
	b.Run("fresh", func(b *testing.B) {
		turns.Alone(b, append(sides, turns.Side{Name: "extism-fresh", Work: func() error {
			p, err := compiled.Instance(ctx, sdk.PluginInstanceConfig{})
			if err != nil {
				return err
			}
			return errors.Join(call(p), p.Close(ctx))
		}})...)
	})
}
