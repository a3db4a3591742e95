package starter_test

import (
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/starter"
)

func TestRegisterKeepsTheFileOrLeavesItAlone(t *testing.T) {
	const entry = `x: {ref: "wasm:x.wasm", action: read}`
	for before, after := range map[string]string{
		"principals:\n  local:\n    tools: [a] # mine\n":                           "principals:\n  local:\n    tools: [x, a] # mine\ntools:\n  " + entry + "\n",
		"tools: {}\nprincipals:\n  local: {tools: []}":                             "tools:\n  " + entry + "\nprincipals:\n  local: {tools: [x]}\n",
		"\uFEFFprincipals:\r\n    local:\r\n        roles: [a]\r\ntools:\r\n":      "\uFEFFprincipals:\r\n    local:\r\n        tools: [x]\r\n        roles: [a]\r\ntools:\r\n  " + entry + "\r\n",
		"principals:\n local:\n  tools:\n  - a\ntools:\n # c\n a: {ref: 'wasm:a'}": "principals:\n local:\n  tools:\n  - x\n  - a\ntools:\n " + entry + "\n # c\n a: {ref: 'wasm:a'}\n",
		"principals: {other: {tools: [a]}, local: {tools: [b]}}\n":                 "",
		"principals: {local: {tools: &both [a]}, other: {tools: *both}}\n":         "",
		"principals: {other: {}}\n":                                                "",
		"principals: {local: {tool: []}}\n":                                        "",
	} {
		dir := ht.Files{"lamina.yaml": before}.Write(t, t.TempDir())
		err := starter.Register(dir, "x", "x.wasm")
		if assert.Equal(t, after == "", err != nil, "%q: %v", before, err); after == "" {
			after = before
		}
		got, err := os.ReadFile(filepath.Join(dir, "lamina.yaml"))
		require.NoError(t, err)
		assert.Equal(t, after, string(got))
	}
}

func TestInitWithoutGoStillGivesAWorkspaceThatRuns(t *testing.T) {
	w := ht.Open(t, ht.Files{"lamina.yaml": "principals: {local: {}}"})
	require.NoError(t, os.Remove(filepath.Join(w.Dir, "lamina.yaml")))
	t.Setenv("PATH", t.TempDir())
	made, err := starter.Init(t.Context(), w.Dir, io.Discard)
	require.NoError(t, err)
	require.Error(t, made.NoGo)
	require.NoError(t, w.Host.Reload(t.Context()))
	assert.Contains(t, w.Run("notes.search", `{"text":"add a layer"}`).Result(), "getting-started.md")
}
