//go:build !wasip1

package sdk_test

import (
	"context"
	"encoding/json"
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
	answer func(abi.Message) abi.Message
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
		OnCall: func(_ context.Context, frame []byte) ([]byte, error) {
			asked, err := session.Decode(frame)
			if err != nil {
				return nil, err
			}
			request, err := abi.FromGuest.Request(asked)
			if err != nil {
				return nil, err
			}
			answer := g.answer(request).Frame()
			return session.Append(nil, &answer)
		},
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

func TestExamplePluginsRunAsWasm(t *testing.T) {
	t.Parallel()
	backups := loadBackups(t)
	wire, err := backups.plugin.Describe(t.Context())
	require.NoError(t, err)
	f, err := accp.Decode(wire)
	require.NoError(t, err)
	description, err := abi.FromGuest.Description(f)
	require.NoError(t, err)
	require.Len(t, description.Tools, 3)
	assert.Equal(t, []any{"cluster"}, description.Tools[0].InputSchema["required"])

	status, err := backups.tool("backup.status", object{"cluster": "node.lan", "window": "24h"})
	require.NoError(t, err)
	assert.Subset(t, status, object{"status": "PARTIAL_FAILURE", "jobs": json.Number("7")})
	_, err = backups.tool("backup.status", object{"cluster": "nope"})
	assert.EqualError(t, err, `E4003: unknown cluster "nope"; the clusters are [edge.lan node.lan]`)
	_, err = load(t, "plugins/backup-status").tool("backup.status", object{"cluster": "node.lan"})
	assert.ErrorContains(t, err, "grants.dirs must mount")

	masked := load(t, "plugins/mask-pii").layer(object{"note": "écrire à ops@example.com", "n": 1})
	assert.Equal(t, object{"C2": object{"input": object{"note": "écrire à [email]"}}}, masked.Delta)

	enricher := load(t, "plugins/enricher")
	enricher.answer = func(m abi.Message) abi.Message {
		request := m.(abi.ToolRequest)
		if request.Tool != "backup.nodes" {
			return abi.Errorf(accp.PolicyDenied, "not in the chain")
		}
		nodes, err := backups.tool(request.Tool, request.Args)
		assert.NoError(t, err)
		return abi.ToolResult{Result: nodes}
	}
	enriched := enricher.layer(object{"cluster": "edge.lan"})
	assert.Equal(t, object{"C3": object{"nodes": []any{"cache01", "gw01", "gw02"}}}, enriched.Delta)
	assert.Contains(t, enriched.Decisions, abi.Decision{Code: "TOOL_REFUSED", Reason: "went on without backup.log: E5001 not in the chain"})
}

func TestGuestSideOfTheABI(t *testing.T) {
	t.Parallel()
	probe := load(t, "sdk/testdata/probe")

	t.Run("Rand differs after each restore", func(t *testing.T) {
		seen := map[any]bool{}
		for range 10 {
			n, err := probe.tool("random", nil)
			require.NoError(t, err)
			seen[n] = true
		}
		assert.Len(t, seen, 10)
	})
	t.Run("a panic is a fail frame with its stack in the log", func(t *testing.T) {
		_, err := probe.tool("repeat", object{"times": -1})
		assert.EqualError(t, err, "E9999: panic: strings: negative Repeat count")
		assert.Contains(t, probe.stderr.String(), "probe/main.go")
	})
	t.Run("a frame near the size limit fits in the default memory", func(t *testing.T) {
		text := strings.Repeat("é b", 1_000_000)
		got, err := probe.tool("repeat", object{"text": text, "times": 1})
		require.NoError(t, err)
		assert.True(t, got == text)
	})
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
