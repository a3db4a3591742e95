// Package hosttest opens real workspaces for tests. Every run that goes through
// it is also held to the rules that all traces must keep.
package hosttest

import (
	"crypto/ed25519"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/engine"
	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/ingress"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/internal/wasmtest"
	"github.com/lamina-run/lamina/internal/workspace"
)

// Files maps paths in a workspace to their contents. A path that ends in / is an empty folder.
type Files map[string]string

// Write puts the files in dir.
func (files Files) Write(t testing.TB, dir string) string {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name+"x")), 0o755))
		if !strings.HasSuffix(name, "/") {
			require.NoError(t, os.WriteFile(path, []byte(content), 0o644))
		}
	}
	return dir
}

// Workspace is an open workspace with the Go layer builtin:script and the Go tool builtin:script.
type Workspace struct {
	Dir  string
	Host *host.Host
	t    testing.TB
	*scripts
}

// In returns the workspace for use in a subtest.
func (w *Workspace) In(t testing.TB) *Workspace { return &Workspace{w.Dir, w.Host, t, w.scripts} }

// scripts is what a workspace's script layers and tools share.
type scripts struct {
	mu sync.Mutex
	// calls holds the names of the script tools that have run, and meetings the layers and tools waiting for one another.
	calls    []string
	meetings map[string]*meeting
	running  int
	peak     int
}

// Load opens a workspace, and returns the loader's error.
func Load(t testing.TB, files Files) (*Workspace, error) {
	t.Helper()
	w := &Workspace{Dir: files.Write(t, t.TempDir()), t: t, scripts: &scripts{meetings: map[string]*meeting{}}}
	var err error
	w.Host, err = host.Open(t.Context(), w.Dir, host.Options{CacheDir: wasmtest.CacheDir(t), Workspace: workspace.Options{
		Layers: map[string]plugin.LayerFunc{"script": w.layer}, Tools: map[string]plugin.ToolFunc{"script": w.tool},
	}})
	if err == nil {
		t.Cleanup(func() { require.NoError(t, w.Host.Close()) })
	}
	return w, err
}

// Open opens a workspace that must load.
func Open(t testing.TB, files Files) *Workspace {
	t.Helper()
	w, err := Load(t, files)
	require.NoError(t, err)
	return w
}

// Request is a task in JSON, with the principal (local if empty) and the stack (the route's if empty).
type Request struct{ Task, As, Stack string }

// Run runs the task with an intent and a payload, for local.
func (w *Workspace) Run(intent, payload string) *Run {
	w.t.Helper()
	return w.Do(Request{Task: Task(intent, payload)})
}

// Task writes a plain event.
func Task(intent, payload string) string {
	return `{"intent":"` + intent + `","payload":` + payload + `}`
}

// Outcome runs a request, and does not read its trace.
func (w *Workspace) Outcome(req Request) engine.Outcome {
	w.t.Helper()
	gen, release, err := w.Host.Acquire()
	require.NoError(w.t, err)
	defer release()
	run := engine.Request{Task: ingress.Parser{Limits: gen.Config.Limits}.JSON([]byte(req.Task)), Principal: req.As}
	if req.As == "" {
		run.Principal = "local"
	}
	if req.Stack != "" {
		run.Stack, err = gen.Stack(req.Stack)
		require.NoError(w.t, err)
	}
	return w.Host.Engine.Run(w.t.Context(), gen, run)
}

// Do runs a request and checks its trace.
func (w *Workspace) Do(req Request) *Run {
	w.t.Helper()
	outcome := w.Outcome(req)
	records, err := ledger.NewReader(w.Host.Engine.Store).Records(w.t.Context(), outcome.RunID)
	require.NoError(w.t, err)
	r := &Run{Outcome: outcome, Records: records, t: w.t}
	r.check(w.PublicKey())
	return r
}

// PublicKey returns the key that verifies the workspace's action envelopes.
func (w *Workspace) PublicKey() ed25519.PublicKey {
	text, err := ledger.NewReader(w.Host.Engine.Store).StoredKey(w.t.Context())
	require.NoError(w.t, err)
	key, _, err := ledger.ParseKey(text)
	require.NoError(w.t, err)
	return key
}

// Calls lists the script tools that have run, in order.
func (w *Workspace) Calls() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return append([]string{}, w.calls...)
}

// Peak is the most scripts that have been under way at once.
func (w *Workspace) Peak() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.peak
}

var standard = map[string]string{
	"L0": "l0.normalize", "L1": "l1.identity", "L2": "l2.router", "L3": "l3.policy", "L4": "l4.plan", "L5": "l5.context",
	"L6": "l6.shape", "L7": "l7.delegate", "L8": "l8.verify", "L9": "l9.respond", "L10": "l10.audit",
}

// Layers writes a YAML list of entries. An item such as "L0 L1" stands for those
// built-in layers, with the ids L0.x and L1.x. Any other is an entry as it is.
func Layers(items ...string) string {
	var b strings.Builder
	for _, item := range items {
		if strings.HasPrefix(item, "{") {
			b.WriteString("\n  - " + item)
			continue
		}
		for name := range strings.FieldsSeq(item) {
			b.WriteString("\n  - {id: " + name + ".x, ref: 'builtin:" + standard[name] + "'}")
		}
	}
	return b.String() + "\n"
}

// Pipeline writes a pipeline with the id default. More keys can be added to its end.
func Pipeline(items ...string) string {
	return "stack_id: default\nversion: 1\nmode: pipeline\nlayers:" + Layers(items...)
}

// DAG writes a graph with the id default. An edge is "from to", or "from to condition".
func DAG(nodes string, edges ...string) string {
	var b strings.Builder
	b.WriteString("stack_id: default\nversion: 1\nmode: dag\nnodes:" + nodes + "edges:\n")
	for _, edge := range edges {
		parts := strings.SplitN(edge, " ", 3)
		if b.WriteString("  - {from: " + parts[0] + ", to: " + parts[1]); len(parts) == 3 {
			b.WriteString(`, when: "` + parts[2] + `"`)
		}
		b.WriteString("}\n")
	}
	return b.String()
}

// Script writes the entry of a script layer, with config's keys and then any of the entry's own.
func Script(id, config string, keys ...string) string {
	return "{" + strings.Join(append([]string{"id: " + id, "ref: 'builtin:script'", "config: {" + config + "}"}, keys...), ", ") + "}"
}
