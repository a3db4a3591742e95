package cli_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/trace"
	"github.com/lamina-run/lamina/internal/vectors"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// example copies the checkout's workspace, with its plugins built.
func example(t *testing.T) shell {
	root := vectors.Checkout(t)
	config, err := os.ReadFile(filepath.Join(root, "lamina.yaml"))
	require.NoError(t, err)
	files := ht.Files{"lamina.yaml": string(config)}
	for _, name := range []string{"backup-status", "mask-pii", "enricher"} {
		files["plugins/"+name+".wasm"] = string(wasmtest.Go(t, "plugins/"+name))
	}
	s := newShell(t, files)
	for _, dir := range []string{"stacks", "data"} {
		require.NoError(t, os.CopyFS(filepath.Join(s.dir, dir), os.DirFS(filepath.Join(root, dir))))
	}
	return s
}

func TestTheExampleWorkspace(t *testing.T) {
	s, task := example(t), filepath.Join(vectors.Checkout(t), "examples", "backup-check.json")
	assert.Empty(t, s.run(0, "validate").stderr)
	out := s.run(0, "run", task, "--trace")
	payload := out.envelopes()[0].Payload
	assert.Equal(t, "PARTIAL_FAILURE", payload["status"])
	assert.Equal(t, "Send the report to [email], or ring [phone].", payload["note"])
	for _, want := range []string{"PII_MASKED", "tool:backup.nodes executed", "tool:backup.log REFUSED", "add backup.log to profiles.enricher.tools", "3¢ of 100¢"} {
		assert.Contains(t, out.stderr, want)
	}
	assert.NotRegexp(t, `@example\.com|555-0142`, s.run(0, "ledger", "export").stdout)
	s.run(1, "call", "backup.log", `{"cluster":"node.lan","node":"pve03"}`, "--as", "viewer")

	log := filepath.Join(s.dir, "data", "backups", "node.lan", "2026-01-26.log")
	text, err := os.ReadFile(log)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(log, bytes.ReplaceAll(text, []byte("status=failed"), []byte("status=ok")), 0o644))
	assert.Equal(t, "OK", s.run(0, "run", task).envelopes()[0].Payload["status"])
}

func published(t *testing.T, name string) *jsonschema.Schema {
	c := jsonschema.NewCompiler()
	c.AssertFormat()
	schema, err := c.Compile(vectors.Path(t, name))
	require.NoError(t, err)
	return schema
}

func TestThePublishedTaskAndStacksRunUnmodified(t *testing.T) {
	task, _, _ := strings.Cut(string(vectors.Read(t, "aocl/backup-check.ndjson")), "\n")
	s := example(t)
	var emitted strings.Builder
	run := func(status int, task string, args ...string) output {
		out := s.pipe(task, status, append([]string{"run", "-"}, args...)...)
		emitted.WriteString(out.stdout)
		return out
	}
	assert.Equal(t, "PARTIAL_FAILURE", run(0, task).envelopes()[0].Payload["status"])
	for id, status := range map[string]string{"default": "PARTIAL_FAILURE", "default-dag": "PARTIAL_FAILURE", "realtime-alert": "PARTIAL_FAILURE", "restricted-textonly": "NOT_EXECUTED"} {
		ht.Files{"stacks/" + id + ".json": string(vectors.Read(t, "aocl/"+id+".json"))}.Write(t, s.dir)
		answer := run(0, task, "--stack", id).envelopes()[0]
		assert.Equal(t, []any{status, "01ORIGIN_TASK_0001", "01AOCL_CORR_0001"}, []any{answer.Payload["status"], answer.ReplyTo, answer.Corr}, id)
	}
	warnings := s.run(0, "validate").stderr
	assert.Contains(t, warnings, "BR.realtime_alert has no way in")
	assert.Contains(t, warnings, "BR.restricted_mode has no way out")

	// The published DAG's other paths, and tasks that end in each kind of error.
	batch := strings.Join([]string{
		`{"intent":"aee.status.ping"}`, `{"intent":"no.route"}`, `{"v":"1"`, `{"intent":"backup.log"}`,
		strings.Replace(task, `"evidence":true`, `"human_approval":true`, 1), strings.Replace(task, `"evidence":true`, `"decision_evidence":"full"`, 1),
	}, "\n")
	out := run(1, batch, "--stack", vectors.Path(t, "aocl/default-dag.json"), "--trace")
	assert.Contains(t, out.stderr, "DEFERRED")
	require.NoError(t, published(t, "aee/decision-evidence.schema.json").Validate(out.envelopes()[5].Payload["decision_evidence"]))

	envelope, chain, chains := published(t, "aee/envelope.schema.json"), published(t, "adcs/chain.schema.json"), 0
	for line := range strings.Lines(emitted.String() + s.run(0, "ledger", "export").stdout) {
		v, err := jsonschema.UnmarshalJSON(strings.NewReader(line))
		require.NoError(t, err)
		require.NoError(t, envelope.Validate(v), line)
		if e := v.(map[string]any); e["intent"] == trace.IntentRequest || e["intent"] == trace.IntentResult {
			require.NoError(t, chain.Validate(e["payload"].(map[string]any)["chain"]), line)
			chains++
		}
	}
	assert.Equal(t, 16, chains)
	s.run(0, "ledger", "verify")
}
