package bench

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"
	"golang.org/x/sync/errgroup"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/host"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

var text = "Please write to ops@example.com. " + strings.Repeat("The nightly backup of the cluster has finished. ", 6)[:267]

// twoModules is the default stack with one Go Wasm layer, and one Go Wasm tool.
func twoModules(b *testing.B) ht.Files {
	return ht.Files{
		"lamina.yaml": `
principals: {local: {tools: [words], budget_cents: 10, redact: [email, ssn, credit_card]}}
tools: {words: {ref: 'wasm:words.wasm', action: read, cost_cents: 1}}
policy: [{id: ask-first, when: "tool.action == 'irreversible'", effect: approve}]`,
		"stacks/s.yaml": ht.Pipeline("L0 L1 L2 L3", "{id: mask, ref: 'wasm:mask.wasm'}", "L4 L5 L6 L7 L8 L9 L10"),
		"mask.wasm":     string(wasmtest.Go(b, "plugins/mask-pii")),
		"words.wasm":    string(wasmtest.Go(b, "testdata/guests/words")),
	}
}

// BenchmarkWholeRun is `lamina run` on 1,000 tasks, from start to exit with a warm cache. The baseline
// calls the same two modules on fresh wazero instances with time-outs, already compiled and with no governance.
func BenchmarkWholeRun(b *testing.B) {
	const tasks = 1000
	b.Setenv(host.CacheEnv, wasmtest.CacheDir(b))
	files := twoModules(b)
	batch := strings.Repeat(ht.Task("words", `{"text":"`+text+`"}`)+"\n", tasks)
	for _, parallel := range []int{1, 8} {
		b.Run(fmt.Sprintf("parallel=%d/lamina", parallel), func(b *testing.B) {
			dir := files.Write(b, b.TempDir())
			lamina(b, dir, nil, io.Discard, "validate")
			perUnit(b, tasks, "task", func() {
				lamina(b, dir, strings.NewReader(batch), io.Discard, "run", "-", "--parallel", fmt.Sprint(parallel))
			})
		})
		b.Run(fmt.Sprintf("parallel=%d/fresh-wazero", parallel), func(b *testing.B) {
			bare := newBareHost(b)
			layer, tool := bare.compile(b, files["mask.wasm"]), bare.compile(b, files["words.wasm"])
			input := map[string]any{"text": text}
			perUnit(b, tasks, "task", func() {
				var group errgroup.Group
				group.SetLimit(parallel)
				for range tasks {
					group.Go(func() error {
						if err := bare.call(layer, abi.LayerRequest{Layer: "mask", Context: map[string]any{"C2": map[string]any{"input": input}}}); err != nil {
							return err
						}
						return bare.call(tool, abi.ToolRequest{Tool: "words", Args: input})
					})
				}
				require.NoError(b, group.Wait())
			})
		})
	}
}

// BenchmarkCommandStart is `lamina call` in a workspace with two Go modules, from start to exit, with a warm cache and a cold one.
func BenchmarkCommandStart(b *testing.B) {
	dir, warm := twoModules(b).Write(b, b.TempDir()), b.TempDir()
	start := func(b *testing.B, cache string) {
		b.Setenv(host.CacheEnv, cache)
		lamina(b, dir, nil, io.Discard, "call", "words", `{"text":"hi"}`)
	}
	start(b, warm)
	b.Run("lamina", func(b *testing.B) {
		for b.Loop() {
			start(b, warm)
		}
	})
	b.Run("cold", func(b *testing.B) {
		for b.Loop() {
			start(b, b.TempDir())
		}
	})
}

// bareHost is the least that runs a Lamina plugin: the three imports on plain wazero.
type bareHost struct{ runtime wazero.Runtime }

type exchange struct{ request, reply []byte }

type exchangeKey struct{}

func newBareHost(b *testing.B) bareHost {
	r := wazero.NewRuntimeWithConfig(b.Context(), wazero.NewRuntimeConfig().WithCloseOnContextDone(true))
	b.Cleanup(func() { require.NoError(b, r.Close(context.Background())) })
	wasi_snapshot_preview1.MustInstantiate(b.Context(), r)
	_, err := r.NewHostModuleBuilder(abi.ImportModule).
		NewFunctionBuilder().WithFunc(func(ctx context.Context, m api.Module, ptr, room uint32) uint32 {
		request := ctx.Value(exchangeKey{}).(*exchange).request
		if len(request) <= int(room) {
			m.Memory().Write(ptr, request)
		}
		return uint32(len(request))
	}).Export(abi.ImportRead).
		NewFunctionBuilder().WithFunc(func(uint32, uint32) uint32 { return 0 }).Export(abi.ImportCall).
		NewFunctionBuilder().WithFunc(func(ctx context.Context, m api.Module, ptr, size uint32) {
		ctx.Value(exchangeKey{}).(*exchange).reply, _ = m.Memory().Read(ptr, size)
	}).Export(abi.ImportReply).Instantiate(b.Context())
	require.NoError(b, err)
	return bareHost{r}
}

func (h bareHost) compile(b *testing.B, wasm string) wazero.CompiledModule {
	module, err := h.runtime.CompileModule(b.Context(), []byte(wasm))
	require.NoError(b, err)
	return module
}

func (h bareHost) call(module wazero.CompiledModule, request abi.Message) (err error) {
	var x exchange
	session, frame := accp.Session{Agent: abi.HostAgent}, request.Frame()
	if x.request, err = session.Append(nil, &frame); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithValue(context.Background(), exchangeKey{}, &x), 5*time.Second)
	defer cancel()
	instance, err := h.runtime.InstantiateModule(ctx, module, wazero.NewModuleConfig().WithName("").WithStartFunctions(abi.ExportInitialize))
	if err != nil {
		return err
	}
	defer func() { _ = instance.Close(ctx) }()
	if _, err := instance.ExportedFunction(abi.ExportHandle).Call(ctx, uint64(len(x.request))); err != nil {
		return err
	}
	if frame, err = session.Decode(x.reply); err == nil && frame.Intent != accp.Done {
		err = fmt.Errorf("the plugin failed: %s", x.reply)
	}
	return err
}
