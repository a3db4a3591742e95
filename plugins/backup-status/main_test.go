package main

import (
	"encoding/binary"
	"io/fs"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"testing/fstest"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/sdk/sdktest"
)

type object = map[string]any

func hostWith(dir fs.FS) *sdktest.Host {
	return &sdktest.Host{Plugin: plugin, Dirs: map[string]fs.FS{mount: dir}}
}

func hostWithLog(text string) *sdktest.Host {
	return hostWith(fstest.MapFS{"c/jobs.log": {Data: []byte(text)}, "c/README": {Data: []byte("not a log")}})
}

func statusOf(t *testing.T, log, window, asOf string) (got statusResult) {
	t.Helper()
	require.NoError(t, hostWithLog(log).Tool("backup.status", object{"cluster": "c", "window": window, "as_of": asOf}, &got))
	return got
}

func TestShippedLogsShowOneNodeFailing(t *testing.T) {
	host := hostWith(os.DirFS("../../data/backups"))
	var got statusResult
	require.NoError(t, host.Tool("backup.status", object{"cluster": "node.lan", "note": "42"}, &got))
	assert.Equal(t, statusResult{
		Status: "PARTIAL_FAILURE", Summary: "node.lan: 4 of 5 nodes backed up within 24h", AsOf: "2026-01-26T10:02:31Z", Jobs: 7, Confidence: 1, Note: "42",
		Failed: []failure{{"pve03", "datastore is full; quota notice sent to storage-oncall@example.com"}},
		EvidenceRefs: []string{
			"node.lan/2026-01-26.log:7", "node.lan/2026-01-26.log:5", "node.lan/2026-01-26.log:1", "node.lan/2026-01-26.log:6", "node.lan/2026-01-26.log:3",
		},
	}, got)

	var listed nodesResult
	require.NoError(t, host.Tool("backup.nodes", object{"cluster": "node.lan"}, &listed))
	assert.Equal(t, []string{"db01", "files01", "pve01", "pve02", "pve03"}, listed.Nodes)
}

const week = `2026-03-07T02:00:00Z node=a status=ok
2026-03-01T02:00:00Z node=b status=failed reason="tape \"é\" in C:\new is full"
2026-03-06T02:00:00Z node=a status=failed
2026-03-05T03:00:00+01:00	status=OK node=c
`

func TestStatusFollowsEachNodesLatestJobInTheWindow(t *testing.T) {
	for _, c := range []struct {
		window, asOf, status string
		jobs                 int
		failed               []failure
	}{
		{"24h", "", "OK", 1, []failure{}},
		{"1441m", "", "OK", 2, []failure{}},
		{"7d", "", "PARTIAL_FAILURE", 4, []failure{{"b", `tape "é" in C:\new is full`}}},
		{"1d", "2026-03-06T02:00:00Z", "FAILURE", 1, []failure{{"a", "no reason was logged"}}},
		{"1w", "2027-01-01T00:00:00Z", "NO_DATA", 0, []failure{}},
	} {
		got := statusOf(t, week, c.window, c.asOf)
		assert.Equal(t, []any{c.status, c.jobs, c.failed}, []any{got.Status, got.Jobs, got.Failed}, c.window)
	}
	empty := statusOf(t, "", "24h", "")
	assert.Equal(t, []any{"NO_DATA", 0.0}, []any{empty.Status, empty.Confidence})
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func TestLogsReadTheSameHoweverTheyWereSaved(t *testing.T) {
	want, crlf := statusOf(t, week, "7d", ""), strings.ReplaceAll(week, "\n", "\r\n")
	for name, saved := range map[string]string{
		"BOM": "\uFEFF" + week, "CRLF": crlf, "CR": strings.ReplaceAll(week, "\n", "\r"), "no last newline": strings.TrimSpace(week),
		"blank lines": week + "\n \t\n\n", "UTF-16LE": inUTF16(binary.LittleEndian, "\uFEFF"+crlf), "UTF-16BE": inUTF16(binary.BigEndian, "\uFEFF"+week),
		"UTF-16LE without a mark": inUTF16(binary.LittleEndian, week), "UTF-16BE without a mark": inUTF16(binary.BigEndian, week),
	} {
		assert.Equal(t, want, statusOf(t, saved, "7d", ""), name)
	}
}

func TestUnparsableLinesAreReportedAndLowerConfidence(t *testing.T) {
	for line, problem := range map[string]string{
		"yesterday node=a status=ok":                           "does not start with an RFC 3339 time",
		"2026-04-01T00:00:00Z status=ok":                       "has no node=",
		"2026-04-01T00:00:00Z node=a status=fail":              "has neither status=ok nor status=failed",
		"2026-04-01T00:00:00Z node=a status=failed status=ok":  "has status= twice",
		`2026-04-01T00:00:00Z node=a status=failed reason="cu`: "has a quote that is not closed",
		"2026-04-01T00:00:00Z node=a status=ok and more":       "has text that is not key=value",
		"2026-04-01T00:00:00Z node=caf\xe9 status=ok":          "is not UTF-8",
	} {
		got := statusOf(t, week+"\n"+line, "24h", "")
		assert.Equal(t, []unparsed{{"c/jobs.log:6", problem}}, got.Unparsed)
		assert.Equal(t, []any{0.8, "c: 1 of 1 nodes backed up within 24h; unparsable log lines: 1"}, []any{got.Confidence, got.Summary})
	}
	flood := statusOf(t, strings.Repeat("?\n", 100), "24h", "")
	assert.Equal(t, []int{100, maxListed}, []int{flood.UnparsedCount, len(flood.Unparsed)})
}

func TestLogReturnsANodesLinesWithThoseItCouldNotParse(t *testing.T) {
	host := hostWithLog(week + "torn node=a\n")
	var got logResult
	require.NoError(t, host.Tool("backup.log", object{"cluster": "c", "node": "a"}, &got))
	assert.Equal(t, []string{"2026-03-07T02:00:00Z node=a status=ok", "2026-03-06T02:00:00Z node=a status=failed", "torn node=a"}, got.Lines)
	assert.EqualError(t, host.Tool("backup.log", object{"cluster": "c", "node": "z"}, nil), `E4003: cluster "c" has no node "z"; its nodes are [a b c]`)
}

func TestBadRequestsSayWhatIsWrong(t *testing.T) {
	fail := func(host *sdktest.Host, args object) error { return host.Tool("backup.status", args, nil) }
	host := hostWithLog(week)
	for _, cluster := range []string{"other", ".", "..", "c/", "c/jobs.log", "/c"} {
		assert.EqualError(t, fail(host, object{"cluster": cluster}), `E4003: unknown cluster "`+cluster+`"; the clusters are [c]`)
	}
	for _, window := range []string{"", "24", "h", "0h", "-1h", "1y", "1é", "999999d"} {
		assert.ErrorContains(t, fail(host, object{"cluster": "c", "window": window}), `E4003: window "`+window+`"`)
	}
	assert.ErrorContains(t, fail(host, object{"cluster": "c", "as_of": "noon"}), `E4003: as_of "noon"`)
	assert.ErrorContains(t, fail(hostWith(nil), object{"cluster": "c"}), "grants.dirs must mount")
	assert.ErrorContains(t, fail(hostWithLog(strings.Repeat("x", maxLogBytes+1)), object{"cluster": "c"}), "limit of 4194304 bytes")
	assert.ErrorContains(t, fail(hostWithLog(strings.Repeat("x\n", maxLogLines+1)), object{"cluster": "c"}), "limit of 50000 lines")
}

// checkAccounted holds for any log: each line is a job, a reported problem, a comment or blank.
func checkAccounted(t *testing.T, log string) {
	t.Helper()
	lines := 0
	for line := range strings.Lines(decodeText([]byte(log))) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines++
		}
	}
	read, err := readCluster(fstest.MapFS{"c/jobs.log": {Data: []byte(log)}}, "c")
	require.NoError(t, err)
	require.Len(t, read, lines)
	for _, line := range read {
		require.True(t, line.problem != "" || line.node != "", line.text)
	}
}

func TestDamagedLogsLoseNoLine(t *testing.T) {
	r := rand.New(rand.NewPCG(9, 10))
	for range 2000 {
		log := []byte(week)
		for range 4 {
			log[r.IntN(len(log))] = "\"\\= \n\r\x00\xff#"[r.IntN(9)]
		}
		checkAccounted(t, string(log))
	}
}

func FuzzLog(f *testing.F) {
	f.Add(week)
	f.Fuzz(checkAccounted)
}
