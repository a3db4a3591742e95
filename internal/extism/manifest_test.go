package extism_test

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	sdk "github.com/extism/go-sdk"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/extism"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/host"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

func read(t testing.TB, dir, manifest string) (*extism.Manifest, error) {
	return extism.Read(filepath.Join(ht.Files{"m.json": manifest}.Write(t, dir), "m.json"), "m.json", 100)
}

func TestAManifestThatTheSDKWritesIsRead(t *testing.T) {
	dir := ht.Files{"sub/lib.wasm": "lib"}.Write(t, t.TempDir())
	written, err := json.MarshalIndent(sdk.Manifest{
		Wasm:   []sdk.Wasm{sdk.WasmFile{Path: "./sub/lib.wasm", Name: "lib", Hash: fmt.Sprintf("%x", sha256.Sum256([]byte("lib")))}, sdk.WasmData{Data: []byte("last"), Name: "app"}},
		Memory: &sdk.ManifestMemory{MaxPages: 3, MaxHttpResponseBytes: -1, MaxVarBytes: 9}, Timeout: 20,
		Config: map[string]string{"k": "é"}, AllowedHosts: []string{"*.example.com"}, AllowedPaths: map[string]string{"ro:/etc": "/conf"},
	}, "", " ")
	require.NoError(t, err)
	m, err := read(t, dir, string(written))
	require.NoError(t, err)
	require.Equal(t, "last", string(m.Main))
	require.Equal(t, "[{lib [108 105 98]}] map[k:é] {[{/conf false}] [*.example.com] []}", fmt.Sprint(m.Linked, m.Config, m.Wishes()))

	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(string(written))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, saved := range []string{"\uFEFF" + strings.ReplaceAll(string(written), "\n", "\r\n"), string(wide)} {
		again, err := read(t, dir, saved)
		require.NoError(t, err)
		require.Equal(t, m, again)
	}
}

func TestAFaultyManifestIsRefusedWithItsPlace(t *testing.T) {
	top := ht.Files{"outside.wasm": "x", "in/a.wasm": "a", "in/big.wasm": strings.Repeat("b", 60), "in/folder/": ""}.Write(t, t.TempDir())
	dir, outside := filepath.Join(top, "in"), filepath.Join(top, "outside.wasm")
	cases := map[string]string{
		`{"path": "a.wasm"}],` + "\n" + `"timeout": 5, "x-a": [`:  `m.json:3: unknown key "timeout"; did you mean "timeout_ms"?`,
		`{"path": "a.wasm"}], "timeout_ms": -1, "x-a": [`:         "m.json:2: timeout_ms must be a whole number",
		`{"path": "a.wasm",}`:                                     "m.json:2: invalid JSON",
		``:                                                        "m.json:1: wasm must list from 1 to 16 modules",
		strings.Repeat(`{},`, 16) + `{}`:                          "from 1 to 16 modules",
		`{"url": "http://127.0.0.1:1/a.wasm"}`:                    "m.json:2: a module is never downloaded",
		`{"path": "a.wasm", "data": "AA=="}`:                      "needs one of path and data",
		`null`:                                                    "needs one of path and data",
		`{"data": "!"}`:                                           "data is not base64",
		`{"path": "a.wasm", "hash": "00"}`:                        "m.json:2: the module's SHA-256 is ca9781",
		`{"path": "b.wasm"}`:                                      "m.json:2: b.wasm does not exist",
		`{"path": "folder"}`:                                      "not a regular file",
		`{"path": "../outside.wasm"}`:                             "must lie inside the manifest's folder",
		`{"path": "../absent.wasm"}`:                              "must lie inside the manifest's folder",
		`{"path": "..\\outside.wasm"}`:                            "must lie inside the manifest's folder",
		fmt.Sprintf(`{"path": %q}`, outside):                      "must lie inside the manifest's folder",
		`{"path": "a.wasm"}, {"path": "a.wasm"}`:                  "only one module can be the main one",
		`{"path": "big.wasm", "name": "l"}, {"path": "big.wasm"}`: "past limits.module_bytes",
		`{"data": "` + strings.Repeat("AAAA", 40) + `"}`:          "past limits.module_bytes",
	}
	if os.Symlink(filepath.Join("..", "outside.wasm"), filepath.Join(dir, "link.wasm")) == nil {
		cases[`{"path": "link.wasm"}`] = "must lie inside the manifest's folder"
	}
	for entries, says := range cases {
		_, err := read(t, dir, "{\"wasm\": [\n"+entries+"]}")
		require.ErrorContains(t, err, says, entries)
	}
}

func FuzzManifest(f *testing.F) {
	f.Add(`{"wasm": [{"path": "a.wasm", "name": "l"}, {"data": "AA=="}], "memory": {"max_pages": 1}, "config": {"a": [1]}}`)
	f.Add(`{"wasm": [{"path": "../outside.wasm"}], "allowed_paths": {"a": "/b"}, "allowed_hosts": null}`)
	f.Add(`{"wasm": [{"data": "\n"}]}`)
	dir := filepath.Join(ht.Files{"outside.wasm": "outside", "in/a.wasm": "a"}.Write(f, f.TempDir()), "in")
	f.Fuzz(func(t *testing.T, manifest string) {
		m, err := read(t, dir, manifest)
		if err != nil {
			require.True(t, strings.HasPrefix(err.Error(), "m.json"), err)
			return
		}
		require.NotEmpty(t, m.Main)
		for _, file := range m.Files {
			require.Equal(t, dir, filepath.Dir(file))
		}
	})
}

func TestAManifestOnlyTightens(t *testing.T) {
	w := ht.Open(t, ht.Files{
		"x/p.wasm":     plain,
		"x/tight.json": `{"wasm": [{"path": "p.wasm"}], "timeout_ms": 30, "memory": {"max_pages": 2, "max_var_bytes": 0}}`,
		"x/loose.json": `{"wasm": [{"data": "` + base64.StdEncoding.EncodeToString([]byte(plain)) + `"}], "timeout_ms": 900000,
			"memory": {"max_pages": 60000, "max_var_bytes": 1000000000}, "config": {"a": "theirs", "b": {"n": 1}}, "allowed_paths": {"/": "/all"}}`,
		"x/pages.json": `{"wasm": [{"path": "p.wasm"}], "memory": {"max_pages": 2, "max_var_bytes": 0}}`,
		"lamina.yaml": workspace("wazero", `
  t.tight.spin: {ref: 'extism:x/tight.json#spin'}
  t.tight.hoard: {ref: 'extism:x/pages.json#hoard'}
  t.tight.recall: {ref: 'extism:x/pages.json#recall'}
  t.loose.spin: {ref: 'extism:x/loose.json#spin', limits: {timeout_ms: 40}}
  t.loose.hoard: {ref: 'extism:x/loose.json#hoard', limits: {memory_mb: 1}}
  t.loose.recall: {ref: 'extism:x/loose.json#recall', limits: {var_bytes: 10}}
  t.setting: {ref: 'extism:x/loose.json#setting', config: {a: ours}}`)})
	w.Run("t.tight.spin", "{}").Fails(failure.Timeout, "(30)")
	w.Run("t.tight.hoard", "{}").Fails(failure.Tool, "memory.max_pages (2)")
	w.Run("t.tight.recall", "{}").Fails(failure.Tool, "var_bytes")
	w.Run("t.loose.spin", "{}").Fails(failure.Timeout, "(40)")
	w.Run("t.loose.hoard", "{}").Fails(failure.Tool, "limits.memory_mb (1)")
	w.Run("t.loose.recall", "{}").Fails(failure.Tool, "limits.var_bytes (10)")
	require.Equal(t, `"ours"`, result(t, w.Run("t.setting", text("a"))))
	require.Equal(t, `{"n":1}`, result(t, w.Run("t.setting", text("b"))))
	require.Contains(t, warnings(t, w), `tool t.setting asks for a folder at "/all", which grants.dirs does not give it`)
}

func TestAPinCoversEveryModuleOfAManifest(t *testing.T) {
	lib := func(word string) string { return string(wasmtest.Extism("speak", "'"+word+"' call $output").Bytes()) }
	files := ht.Files{
		"x/m.json":       `{"wasm": [{"path": "main.wasm", "name": "main"}, {"path": "lib/lib.wasm", "name": "lib"}]}`,
		"x/main.wasm":    string(wasmtest.Extism("run", "call $speak drop").Importing("lib", "speak", ":i").Bytes()),
		"x/lib/lib.wasm": lib("first"),
	}
	found, err := host.Inspect(t.Context(), files.Write(t, t.TempDir()), "x/m.json")
	require.NoError(t, err)
	require.Equal(t, []string{"lib"}, found.Linked)
	pinned := workspace("wazero", "\n  t.x: {ref: '"+found.Ref+"'}")
	files["lamina.yaml"] = pinned
	require.Equal(t, `"first"`, result(t, ht.Open(t, files).Run("t.x", "{}")))

	generation := func() string {
		files["lamina.yaml"] = workspace("wazero", "\n  t.x: {ref: 'extism:x/m.json'}")
		gen, release, err := ht.Open(t, files).Host.Acquire()
		require.NoError(t, err)
		defer release()
		return gen.ID
	}
	before := generation()
	files["x/lib/lib.wasm"] = lib("second")
	require.NotEqual(t, before, generation())
	files["lamina.yaml"] = pinned
	_, err = ht.Load(t, files)
	require.ErrorContains(t, err, "not the one pinned")

	files["lamina.yaml"] = workspace("wazero", "\n  t.x: {ref: 'extism:x/m.json', grants: {dirs: [{host: x/lib, guest: /w, write: true}]}}")
	_, err = ht.Load(t, files)
	require.ErrorContains(t, err, "would let the plugin reach the module x/m.json")
}
