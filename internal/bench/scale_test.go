package bench

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"runtime/metrics"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/cli"
	"github.com/lamina-run/lamina/internal/host"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// lamina runs the command, which must succeed.
func lamina(b *testing.B, dir string, stdin io.Reader, stdout io.Writer, args ...string) {
	var stderr bytes.Buffer
	require.Zero(b, cli.Main(b.Context(), append([]string{"-C", dir}, args...), stdin, stdout, &stderr), stderr.String())
}

// perUnit reports time and allocation for each of the n units of work in one iteration.
func perUnit(b *testing.B, n int, unit string, iteration func()) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for b.Loop() {
		iteration()
	}
	runtime.ReadMemStats(&after)
	b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*n), "µs/"+unit)
	b.ReportMetric(float64(after.TotalAlloc-before.TotalAlloc)/float64(b.N*n), "B/"+unit)
}

func frame(body string) string {
	return string(wasmtest.Replying("@p>" + body + "[mid:000000000001,seq:1,ts:1]").Bytes())
}

// BenchmarkNodes loads a stack of Wasm layers that each change the context, and runs one task through it.
func BenchmarkNodes(b *testing.B) {
	b.Setenv(host.CacheEnv, wasmtest.CacheDir(b))
	id := func(i int) string { return fmt.Sprint("n", i) }
	const when = " !control.halt_pipeline"
	for _, shape := range []struct {
		name string
		// edges is nil for a pipeline.
		edges func(i, size int) []string
	}{
		{"pipeline", nil},
		{"fan", func(i, size int) []string {
			if i == 0 || i == size-1 {
				return nil
			}
			return []string{id(0) + " " + id(i) + when, id(i) + " " + id(size-1)}
		}},
		{"diamonds", func(i, _ int) []string {
			if i%3 != 0 || i == 0 {
				return nil
			}
			return []string{id(i-3) + " " + id(i-2) + when, id(i-3) + " " + id(i-1), id(i-2) + " " + id(i), id(i-1) + " " + id(i)}
		}},
	} {
		for _, size := range []int{100, 1000} {
			var nodes, edges []string
			for i := range size {
				if nodes = append(nodes, "{id: "+id(i)+", ref: 'wasm:layer.wasm'}"); shape.edges != nil {
					edges = append(edges, shape.edges(i, size)...)
				}
			}
			stack := ht.Pipeline(nodes...)
			if shape.edges != nil {
				stack = ht.DAG(ht.Layers(nodes...), edges...)
			}
			b.Run(fmt.Sprintf("%s/%d", shape.name, size), func(b *testing.B) {
				dir := ht.Files{"lamina.yaml": "principals: {local: {}}", "stacks/s.yaml": stack, "layer.wasm": frame("done:layer{delta:{C3:{seen:true}}}")}.Write(b, b.TempDir())
				perUnit(b, size, "node", func() { lamina(b, dir, nil, io.Discard, "run", "--intent", "any.thing") })
			})
		}
	}
}

// heapWatcher notes the largest live heap that it sees as envelopes are printed.
type heapWatcher struct{ peak uint64 }

func (w *heapWatcher) Write(p []byte) (int, error) {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	w.peak = max(w.peak, sample[0].Value.Uint64())
	return len(p), nil
}

// BenchmarkTasks runs a batch through the default stack, with a Wasm tool and the durable ledger.
func BenchmarkTasks(b *testing.B) {
	b.Setenv(host.CacheEnv, wasmtest.CacheDir(b))
	for _, size := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			files := ht.Files{
				"lamina.yaml": "principals: {local: {tools: [tool], redact: [email, ssn, credit_card]}}\ntools: {tool: {ref: 'wasm:tool.wasm', action: read}}",
				"tool.wasm":   frame("done:tool{res:{ok:true}|schema:TC}"),
			}
			batch := strings.Repeat(ht.Task("tool", `{"cluster":"node.lan","window":"24h"}`)+"\n", size)
			runtime.GC()
			var heap heapWatcher
			perUnit(b, size, "task", func() {
				lamina(b, files.Write(b, b.TempDir()), strings.NewReader(batch), &heap, "run", "-", "--parallel", "16")
			})
			b.ReportMetric(float64(heap.peak)/(1<<20), "peak-live-MiB")
		})
	}
}
