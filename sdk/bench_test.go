//go:build !wasip1

package sdk_test

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// guest is a package of the checkout, running in the real sandbox.
type guest struct {
	t      testing.TB
	plugin *sandbox.Plugin
	stderr strings.Builder
}

func load(t testing.TB, pkg string, mounts ...sandbox.Mount) *guest {
	t.Helper()
	host, err := sandbox.New(sandbox.Options{CacheDir: wasmtest.CacheDir(t)})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, host.Close()) })
	plugin, err := host.Load(t.Context(), sandbox.Spec{Name: pkg, Wasm: wasmtest.Go(t, pkg), Mounts: mounts, Limits: sandbox.Limits{Timeout: time.Minute}})
	require.NoError(t, err)
	return &guest{t: t, plugin: plugin}
}

func loadBackups(t testing.TB) *guest {
	return load(t, "plugins/backup-status", sandbox.Mount{Host: filepath.Join(wasmtest.Root(t), "data", "backups"), Guest: "/backups"})
}

func (g *guest) invoke(request abi.Message) accp.Frame {
	g.t.Helper()
	session := accp.Session{Agent: abi.HostAgent}
	f := request.Frame()
	wire, err := session.Append(nil, &f)
	require.NoError(g.t, err)
	result, err := g.plugin.Invoke(g.t.Context(), sandbox.Call{
		Request: wire,
		Log:     func(_ string, text []byte) { g.stderr.Write(text) },
	})
	require.NoError(g.t, err, g.stderr.String())
	reply, err := session.Decode(result.Reply)
	require.NoError(g.t, err)
	require.Equal(g.t, f.Meta.MessageID, reply.Meta.CorrelationID)
	return reply
}

func (g *guest) tool(name string, args object) (any, error) {
	g.t.Helper()
	answer, err := abi.FromGuest.ToolResult(g.invoke(abi.ToolRequest{Tool: name, Args: args}))
	return answer.Result, err
}

func (g *guest) layer(input object) abi.LayerResult {
	g.t.Helper()
	result, err := abi.FromGuest.LayerResult(g.invoke(abi.LayerRequest{Layer: "L", Context: object{"C2": object{"input": input}}}))
	require.NoError(g.t, err)
	return result
}

// BenchmarkExample times whole invocations of the example plugins, with the host's framing and the restore.
func BenchmarkExample(b *testing.B) {
	input := object{"cluster": "node.lan", "window": "24h", "note": "Reply to ops@example.com"}
	b.Run("mask-pii", func(b *testing.B) {
		g := load(b, "plugins/mask-pii")
		for b.Loop() {
			g.layer(input)
		}
	})
	b.Run("backup-status", func(b *testing.B) {
		g := loadBackups(b)
		for b.Loop() {
			_, err := g.tool("backup.status", input)
			require.NoError(b, err)
		}
	})
}
