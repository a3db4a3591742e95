package accp_test

import (
	"encoding/json"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/bench/turns"
)

func fromJSON(t testing.TB, text string) any {
	t.Helper()
	dec := json.NewDecoder(strings.NewReader(text))
	dec.UseNumber()
	var v any
	require.NoError(t, dec.Decode(&v))
	return v
}

func carrying(v any) accp.Frame {
	return accp.Frame{
		Agent: "host", Intent: accp.Request, Operation: "tool",
		Params: accp.Params{{Key: "args", Value: v}},
		Meta:   accp.Meta{MessageID: "49679033e07c", Sequence: 1, Timestamp: 1714000000},
	}
}

// eachWorkload gives both codecs the same value. The frame has its header and metadata to carry besides.
func eachWorkload(b *testing.B, run func(b *testing.B, value any)) {
	prose := "The nightly backup of db-02 stopped at 02:14, when the volume filled. Nobody was paged, since the alert had been muted for maintenance.\n"
	world := "Резервное копирование завершено. バックアップが完了しました。 Sauvegarde terminée à 02h14 ✅ "
	for _, w := range []struct {
		name  string
		value any
	}{
		{"tool_call", fromJSON(b, `{"tool":"backup.status","args":{"cluster":"node.lan","window":"24h","limit":5}}`)},
		{"layer_context", fromJSON(b, `{"C0":{"intent":"ops.backup.status.check","from":"agent.manager","corr":"01JFB2QX0K8X5K6ZJ9G2C0C1MW","ts":"2026-03-14T03:45:12Z","priority":"high"},
			"C2":{"input":{"cluster":"node.lan","window":"24h","note":"Asked by ops@example.com, please reply today"},"constraints":{"timeout_ms":30000,"min_confidence":0.8,"evidence":true}},
			"C3":{"nodes":["pve01","pve02","pve03","db-01"],"excerpts":[{"ref":"docs/backups.md#L4","score":0.8125,"text":"Jobs run at two each night."},{"ref":"docs/retention.md#L9","score":0.25,"text":null}]}}`)},
		{"prose", map[string]any{"text": strings.Repeat(prose, 120)}},
		{"non_ascii", map[string]any{"text": strings.Repeat(world, 120)}},
	} {
		b.Run(w.name, func(b *testing.B) { run(b, w.value) })
	}
}

func compare(b *testing.B, lamina, baseline func() error) {
	turns.Compare(b, turns.Side{Name: "lamina", Work: lamina}, turns.Side{Name: "json", Work: baseline})
}

func BenchmarkEncode(b *testing.B) {
	eachWorkload(b, func(b *testing.B, value any) {
		f := carrying(value)
		compare(b, func() error { _, err := accp.Encode(f); return err }, func() error { _, err := json.Marshal(value); return err })
	})
}

// BenchmarkAppend is encoding into a buffer that is reused, on both sides.
func BenchmarkAppend(b *testing.B) {
	eachWorkload(b, func(b *testing.B, value any) {
		f := carrying(value)
		var buf []byte
		enc := json.NewEncoder(io.Discard)
		compare(b, func() (err error) { buf, err = accp.Codec{}.Append(buf[:0], f); return err }, func() error { return enc.Encode(value) })
	})
}

func BenchmarkDecode(b *testing.B) {
	eachWorkload(b, func(b *testing.B, value any) {
		frame, err := accp.Encode(carrying(value))
		require.NoError(b, err)
		text, err := json.Marshal(value)
		require.NoError(b, err)
		compare(b, func() error { _, err := accp.Decode(frame); return err }, func() error { var v any; return json.Unmarshal(text, &v) })
	})
}
