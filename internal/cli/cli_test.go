package cli_test

import (
	"bytes"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/cli"
	"github.com/lamina-run/lamina/internal/host"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/store"
	"github.com/lamina-run/lamina/internal/wasmtest"
	"github.com/lamina-run/lamina/runtime/aee"
)

// shell runs the command in one workspace.
type shell struct {
	t   *testing.T
	dir string
}

type output struct {
	t              *testing.T
	status         int
	stdout, stderr string
}

func newShell(t *testing.T, files ht.Files) shell {
	t.Setenv(host.CacheEnv, wasmtest.CacheDir(t))
	return shell{t, files.Write(t, t.TempDir())}
}

func (s shell) pipe(stdin string, status int, args ...string) output {
	s.t.Helper()
	var stdout, stderr bytes.Buffer
	got := cli.Main(s.t.Context(), append([]string{"-C", s.dir}, args...), strings.NewReader(stdin), &stdout, &stderr)
	require.Equal(s.t, status, got, "lamina %s\n%s%s", strings.Join(args, " "), &stdout, &stderr)
	return output{s.t, got, stdout.String(), stderr.String()}
}

func (s shell) run(status int, args ...string) output {
	s.t.Helper()
	return s.pipe("", status, args...)
}

func (o output) envelopes() []aee.Envelope {
	var all []aee.Envelope
	for line := range strings.Lines(o.stdout) {
		var e aee.Envelope
		require.NoError(o.t, e.UnmarshalJSON([]byte(line)))
		require.NoError(o.t, e.Validate())
		all = append(all, e)
	}
	return all
}

func small(t *testing.T) shell {
	return newShell(t, ht.Files{
		"tool.wasm": string(wasmtest.Replying(`@p>done:tool{res:{text:"%1B\[2J%C2%9B"}|schema:TC}[mid:000000000001,seq:1,ts:1]`).Bytes()),
		"lamina.yaml": `
principals: {local: {tools: [t, drop], roles: [admin]}}
tools:
  t: {ref: 'wasm:tool.wasm', action: read}
  drop: {ref: 'wasm:tool.wasm', action: irreversible}
  far: {ref: 'wasm:tool.wasm'}
routes: [{intent: chat.*, answer: hello}]
policy: [{id: ask, when: "tool.action == 'irreversible'", effect: approve}]`,
	})
}

func TestExitStatuses(t *testing.T) {
	s := small(t)
	for _, c := range []struct {
		status int
		args   []string
		want   string
	}{
		{0, []string{"call", "t"}, `\u001b[2J\u009b`},
		{0, []string{"run", "--intent", "aee.status.ping"}, `"pong":true`},
		{0, []string{"call", "t", "--bypass", "L5.context.retrieve", "--trace"}, "bypass of L5.context.retrieve allowed"},
		{0, []string{"call", "t", "--bypass", "L3.policy.gate"}, "the bypass of L3.policy.gate was denied"},
		{1, []string{"call", "t", "--as", "locl"}, `did you mean "local"?`},
		{0, []string{"validate"}, "ok: stacks 5, tools 3"},
		{0, []string{"explain", "default"}, "call: drop, t"},
		{0, []string{"explain", "--tools", "--json"}, "add far to principals.local.tools"},
		{0, []string{"plugin", "inspect", "tool.wasm"}, "lamina:v1: read, call, reply"},
		{1, []string{"call", "far"}, "E_POLICY_DENIED"},
		{1, []string{"call", "nope"}, "E4001"},
		{1, []string{"call", "t", "{"}, "E_BAD_TASK"},
		{1, []string{"call", "t", "--as", "nobody"}, "E_IDENTITY"},
		{1, []string{"trace", "no-such-run"}, "no run has"},
		{2, []string{"call", "t", "--stack", "dfault"}, `did you mean "default"?`},
		{2, []string{"run", "absent.json"}, "absent.json"},
		{2, []string{"run", "-"}, "holds no task"},
		{2, []string{"run", "--payload", "{}"}, "goes with --intent"},
		{2, []string{"run", "--parallel", "0", "-"}, "--parallel"},
		{2, []string{"ledger", "verfy"}, `did you mean "verify"?`},
		{2, []string{"plugin", "inspect", "lamina.yaml"}, "lamina.yaml: "},
		{2, []string{"init"}, "overwrites nothing"},
		{3, []string{"call", "drop"}, "E_APPROVAL_REQUIRED"},
	} {
		out := s.run(c.status, c.args...)
		assert.Contains(t, out.stdout+out.stderr, c.want, c.args)
		assert.NotContains(t, out.stdout+out.stderr, "\x1b")
		assert.NotContains(t, out.stdout+out.stderr, "\u009b")
	}
	assert.Equal(t, "hello", s.pipe("are you there?\n", 0, "run").envelopes()[0].Payload["output"])
	assert.Contains(t, newShell(t, nil).run(2, "validate").stderr, "lamina init")
}

func TestABatchKeepsItsOrderAndSurvivesBadLines(t *testing.T) {
	s := small(t)
	var batch strings.Builder
	for i := range 60 {
		if fmt.Fprintf(&batch, `{"intent":"chat.hi","id":"task-%04d","payload":{}`, i); i%20 != 7 {
			batch.WriteString("}")
		}
		batch.WriteString("\r\n")
	}
	answers := s.pipe(batch.String(), 1, "run", "-", "--parallel", "8").envelopes()
	require.Len(t, answers, 60)
	for i, e := range answers {
		if i%20 == 7 {
			assert.Contains(t, e.Payload["message"], fmt.Sprintf("stdin:%d: invalid JSON", i+1))
		} else {
			assert.Equal(t, fmt.Sprintf("task-%04d", i), e.ReplyTo)
		}
	}
	assert.Contains(t, s.run(0, "ledger", "verify").stdout, "in 60 runs")

	batch.Reset()
	for i := range 20 {
		fmt.Fprintf(&batch, `{"intent":"chat.hi","id":"later-%04d","payload":{}}`+"\n"+`{"intent":"aee.context.fetch","id":"later-%04[1]d"}`+"\n", i)
	}
	assert.Equal(t, 20, strings.Count(s.pipe(batch.String(), 0, "run").stdout, `"found":true`), "a task sees the record of the one before it")
}

func TestLedgerCommands(t *testing.T) {
	s := small(t)
	s.run(1, "ledger", "verify")
	first := s.run(0, "call", "t").envelopes()[0]
	state, older := host.StateDir(s.dir), filepath.Join(t.TempDir(), "older")
	require.NoError(t, os.CopyFS(older, os.DirFS(state)))
	s.run(1, "call", "far")

	kept := ht.Files{"checkpoint": s.run(0, "ledger", "checkpoint").stdout, "key": s.run(0, "ledger", "key").stdout, "empty": ""}.Write(t, t.TempDir())
	anchored := []string{"ledger", "verify", "--checkpoint", filepath.Join(kept, "checkpoint"), "--key", filepath.Join(kept, "key")}
	assert.Contains(t, s.run(0, anchored...).stdout, "4 signed action envelopes")
	s.run(2, "ledger", "verify", "--key", filepath.Join(kept, "empty"))
	s.run(2, "ledger", "verify", "--checkpoint", filepath.Join(kept, "empty"))

	ht.Files{"lamina.yaml": "broken: ["}.Write(t, s.dir)
	traced := s.run(0, "trace", first.Corr, "--json").stdout
	assert.Equal(t, traced, s.run(0, "trace", first.Payload["run_id"].(string), "--json").stdout)
	assert.True(t, strings.HasPrefix(s.run(0, "ledger", "export").stdout, traced))
	assert.Contains(t, s.run(0, "trace").stdout, "tool:far REFUSED")

	db, err := sql.Open("sqlite", filepath.Join(state, store.FileName))
	require.NoError(t, err)
	_, err = db.Exec(`UPDATE ledger_records SET body = replace(body, 'POLICY_ALLOW', 'POLICY_OTHER')`)
	require.NoError(t, err)
	require.NoError(t, db.Close())
	assert.Contains(t, s.run(1, "ledger", "verify").stderr, "edited")

	require.NoError(t, os.RemoveAll(state))
	require.NoError(t, os.Rename(older, state))
	s.run(0, "ledger", "verify")
	s.run(1, anchored...)
}

func TestFromAnEmptyFolder(t *testing.T) {
	s := newShell(t, nil)
	t.Setenv("GOPROXY", "off")
	assert.Contains(t, s.run(0, "init").stderr, "run --intent hello")
	assert.Empty(t, s.run(0, "validate").stderr)
	s.run(0, "run", "--intent", "hello", "--payload", `{"text":"hi"}`)
	assert.Contains(t, s.run(0, "run", "--intent", "notes.search", "--payload", `{"text":"add a layer"}`).stdout, "getting-started.md")

	s.run(0, "plugin", "new", "review", "--layer")
	s.run(0, "plugin", "new", "shout")
	assert.Contains(t, s.run(2, "call", "shout").stderr, "lamina plugin build")
	s.run(0, "plugin", "build")
	stack, err := os.ReadFile(filepath.Join(s.dir, "stacks", "example.yaml"))
	require.NoError(t, err)
	ht.Files{"stacks/example.yaml": strings.Replace(string(stack), "# - {id: review", "- {id: review", 1)}.Write(t, s.dir)
	answer := s.run(0, "call", "shout", `{"text":"hi"}`, "--stack", "example").envelopes()[0]
	timeline := s.run(0, "trace", answer.Corr).stdout
	assert.Contains(t, timeline, "wasm:plugins/review.wasm")
	assert.Contains(t, timeline, "tool:shout executed")
}
