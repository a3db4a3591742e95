package scaffold_test

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/scaffold"
	"github.com/lamina-run/lamina/internal/scaffold/scaffoldtest"
	"github.com/lamina-run/lamina/internal/vectors"
)

func write(t *testing.T, name, text string) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(name), 0o755))
	require.NoError(t, os.WriteFile(name, []byte(text), 0o644))
}

func read(t *testing.T, parts ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(parts...))
	require.NoError(t, err)
	return string(data)
}

// offline returns an empty workspace on a machine with no proxy and no modules.
func offline(t *testing.T) string {
	t.Helper()
	t.Setenv("GOPROXY", "off")
	t.Setenv("GOMODCACHE", t.TempDir())
	workspace := filepath.Join(t.TempDir(), "my work")
	require.NoError(t, os.Mkdir(workspace, 0o755))
	return workspace
}

func create(t *testing.T, workspace, name, kind string) scaffold.Created {
	t.Helper()
	made, err := scaffold.New(workspace, name, scaffold.Options{Kind: kind})
	require.NoError(t, err)
	return made
}

func TestNewPluginsPassTheirOwnTestsOffline(t *testing.T) {
	workspace := offline(t)
	assert.Equal(t, scaffold.Created{
		Dir: "plugins/text.count", Module: "plugins/text.count.wasm", Tool: "text.count",
		Files: []string{"plugins/text.count/main.go", "plugins/text.count/main_test.go", "plugins/text.count/go.mod", "plugins/text.count/cases.yaml"},
	}, create(t, workspace, "text.count", ""))
	assert.Empty(t, create(t, workspace, "note", scaffold.KindLayer).Tool)

	for _, name := range []string{"text.count", "note"} {
		cmd := exec.CommandContext(t.Context(), "go", "test", "-v", "-trimpath") // With one path for the SDK, Go's cache has it.
		cmd.Dir = filepath.Join(workspace, "plugins", name)
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", output)
		assert.Contains(t, string(output), "--- PASS")
	}
	if info, err := os.Stat(filepath.Join(workspace, ".lamina")); assert.NoError(t, err) && runtime.GOOS != "windows" {
		assert.Equal(t, fs.FileMode(0o700), info.Mode().Perm())
	}
}

func TestBuildIsOfflineReproducibleAndLeavesUnchangedModulesAlone(t *testing.T) {
	first, second := offline(t), offline(t)
	create(t, first, "hello", "")
	create(t, second, "hello", "")
	module := filepath.Join(first, "plugins", "hello.wasm")
	var progress strings.Builder
	built, err := scaffold.Build(t.Context(), first, nil, &progress)
	require.NoError(t, err)
	assert.Equal(t, []scaffold.Built{{Name: "hello", Module: "plugins/hello.wasm", Size: len(read(t, module)), Changed: true}}, built)
	assert.Contains(t, progress.String(), "built plugins/hello.wasm")

	// The same source as a fresh clone, under settings that would each break a plain go build.
	require.NoError(t, os.RemoveAll(filepath.Join(second, ".lamina")))
	write(t, filepath.Join(second, "..", "go.work"), "go 1.26\nuse ./absent\n")
	t.Setenv("GOFLAGS", "-mod=vendor -race")
	t.Setenv("GOOS", "windows")
	t.Setenv("GO111MODULE", "off")
	_, err = scaffold.Build(t.Context(), second, []string{"plugins/hello/", "hello"}, nil)
	require.NoError(t, err)
	assert.True(t, read(t, module) == read(t, second, "plugins", "hello.wasm"), "the two builds differ")

	// An SDK from another version of the binary.
	write(t, filepath.Join(first, ".lamina", "sdk", "sdk", "tool.go"), "stale")
	write(t, filepath.Join(first, ".lamina", "sdk", "sdk", "removed.go"), "stale")
	before, err := os.Stat(module)
	require.NoError(t, err)
	_, err = scaffold.Build(t.Context(), first, []string{filepath.Join(first, "plugins", "hello")}, &progress)
	require.NoError(t, err)
	after, err := os.Stat(module)
	require.NoError(t, err)
	assert.True(t, os.SameFile(before, after) && before.ModTime().Equal(after.ModTime()))
	assert.Contains(t, progress.String(), "plugins/hello.wasm is up to date")
}

func TestBuildReportsEveryFailureAndBuildsTheRest(t *testing.T) {
	workspace := offline(t)
	for _, name := range []string{"a-typo", "b-fine", "c-library"} {
		create(t, workspace, name, scaffold.KindLayer)
	}
	plugins := filepath.Join(workspace, "plugins")
	write(t, filepath.Join(plugins, "a-typo", "extra.go"), "package main\nvar _ = missing\n")
	write(t, filepath.Join(plugins, "a-typo.wasm"), "the last good build")
	write(t, filepath.Join(plugins, "c-library", "main.go"), "package library\n")
	require.NoError(t, os.Remove(filepath.Join(plugins, "c-library", "main_test.go")))
	write(t, filepath.Join(plugins, "_aside", "main.go"), "not Go")
	write(t, filepath.Join(plugins, "notes", "README"), "not a source")

	built, err := scaffold.Build(t.Context(), workspace, nil, nil)
	assert.Regexp(t, `(?s)^plugin a-typo does not build.*extra.go:2:9: undefined: missing.*plugin c-library does not build.*main package`, err)
	assert.NotContains(t, err.Error(), "aside")
	require.Len(t, built, 1)
	assert.Equal(t, "b-fine", built[0].Name)
	assert.Equal(t, "the last good build", read(t, plugins, "a-typo.wasm"))

	_, err = scaffold.Build(t.Context(), workspace, []string{"b-fnie", "plugins/notes", ""}, nil)
	assert.ErrorContains(t, err, `no plugin source "b-fnie"; the sources in plugins/ are [a-typo b-fine c-library]`)
	assert.ErrorContains(t, err, `notes" has no plugin source`)
	assert.ErrorContains(t, err, `no plugin source ""`)
}

func TestBuildTakesAPackageOfTheCheckout(t *testing.T) {
	workspace := t.TempDir()
	_, err := scaffold.Build(t.Context(), workspace, []string{filepath.Join(vectors.Checkout(t), "plugins", "enricher")}, nil)
	require.NoError(t, err)
	assert.Contains(t, read(t, workspace, "plugins", "enricher.wasm"), "lamina_v1_handle")
	assert.NoDirExists(t, filepath.Join(workspace, ".lamina"))
}

func TestBuildSaysOnceHowToGetGo(t *testing.T) {
	workspace := t.TempDir()
	t.Setenv("PATH", t.TempDir())
	built, err := scaffold.Build(t.Context(), workspace, nil, nil)
	require.NoError(t, err, "a workspace without sources needs no compiler")
	assert.Empty(t, built)

	create(t, workspace, "a", "")
	create(t, workspace, "b", "")
	_, err = scaffold.Build(t.Context(), workspace, nil, nil)
	assert.EqualError(t, err, "go is not on PATH; Go plugins need Go 1.26 or later, from https://go.dev/dl/")
}

func TestNewRefusesBadRequestsAndWritesNothing(t *testing.T) {
	workspace := t.TempDir()
	for _, name := range []string{"", ".", "../x", "a/b", `a\b`, "-x", "Upper", "a b", `a"`, "é", "a..b", "a.", "9", "nul", "con.x", "vendor", "v1", "x.wasm", "a\n", strings.Repeat("a", 65)} {
		_, err := scaffold.New(workspace, name, scaffold.Options{})
		assert.ErrorContains(t, err, "name", "%q", name)
	}
	_, err := scaffold.New(workspace, "a", scaffold.Options{Kind: "agent"})
	assert.ErrorContains(t, err, "the kinds are tool and layer")
	_, err = scaffold.New(workspace, "a", scaffold.Options{Lang: "cobol"})
	assert.ErrorContains(t, err, `unknown language "cobol"`)
	_, err = scaffold.New(filepath.Join(workspace, "absent"), "a", scaffold.Options{})
	assert.ErrorContains(t, err, "is not a folder")
	entries, err := os.ReadDir(workspace)
	require.NoError(t, err)
	assert.Empty(t, entries)

	for name, file := range map[string]string{"mine": "mine/main.go", "theirs": "theirs.wasm"} {
		write(t, filepath.Join(workspace, "plugins", file), "kept")
		_, err = scaffold.New(workspace, name, scaffold.Options{})
		assert.ErrorIs(t, err, fs.ErrExist)
		assert.Equal(t, "kept", read(t, workspace, "plugins", file))
	}
}

func TestManualsPluginsBuild(t *testing.T) {
	manual := strings.ReplaceAll(read(t, vectors.Checkout(t), "docs", "plugins.md"), "\r", "")
	programs := regexp.MustCompile("(?s)```go\n(package main.*?)```").FindAllStringSubmatch(manual, -1)
	require.Len(t, programs, 2)
	workspace := offline(t)
	for i, name := range []string{"repeat", "ask-first"} {
		create(t, workspace, name, "")
		write(t, filepath.Join(workspace, "plugins", name, "main.go"), programs[i][1])
	}
	built, err := scaffold.Build(t.Context(), workspace, nil, nil)
	require.NoError(t, err)
	assert.Len(t, built, 2)
}

func TestBuildSaysHowToGetTheOtherCompilers(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the stand-in compilers are shell scripts")
	}
	for name, c := range map[string]struct{ lang, program, script, want string }{
		"no clang":     {"c", "other", "", "clang is not on PATH; C plugins need clang, lld and WASI's C library"},
		"no wasi-libc": {"c", "clang", `echo "lamina.h:8:10: fatal error: 'math.h' file not found"; exit 1`, "clang's support for WASI is not installed; C plugins need"},
		"no node":      {"assemblyscript", "other", "", "node is not on PATH; AssemblyScript plugins need Node.js"},
		"no asc":       {"assemblyscript", "node", "", "asc is not in node_modules or on PATH; run `npm install` in "},
	} {
		workspace, bin := t.TempDir(), t.TempDir()
		t.Setenv("PATH", bin)
		t.Setenv("WASI_SDK_PATH", "")
		require.NoError(t, os.WriteFile(filepath.Join(bin, c.program), []byte("#!/bin/sh\n"+c.script), 0o755))
		_, err := scaffold.New(workspace, "a", scaffold.Options{Lang: c.lang})
		require.NoError(t, err)
		_, err = scaffold.Build(t.Context(), workspace, nil, nil)
		assert.ErrorAs(t, err, new(*scaffold.MissingToolError), name)
		assert.ErrorContains(t, err, c.want, name)
	}
}

func TestMistakesInCAreReportedAtBuildTime(t *testing.T) {
	for source, want := range map[string]string{
		`#include "lamina.h"`: "its source needs LAMINA_PLUGIN(...);",
		"#include \"lamina.h\"\nlam_value *f(void) { return lam_object({\"n\", 1}); }": "main.c:2:",
	} {
		workspace := t.TempDir()
		write(t, filepath.Join(workspace, "plugins", "a", "main.c"), source)
		_, err := scaffold.Build(t.Context(), workspace, nil, nil)
		if _, missing := errors.AsType[*scaffold.MissingToolError](err); missing {
			scaffoldtest.Require(t, err)
		}
		assert.ErrorContains(t, err, want)
	}
}

func TestTemplatesAskForTheCompilerThatIsTested(t *testing.T) {
	workspace, checkout := t.TempDir(), vectors.Checkout(t)
	_, err := scaffold.New(workspace, "a", scaffold.Options{Lang: "assemblyscript"})
	require.NoError(t, err)
	version := regexp.MustCompile(`"assemblyscript": "[^"]+"`).FindString(read(t, checkout, "sdk", "assemblyscript", "package.json"))
	require.NotEmpty(t, version)
	assert.Contains(t, read(t, workspace, "plugins", "a", "package.json"), version)
	assert.Contains(t, read(t, checkout, "examples", "plugins", "health-check", "package.json"), version)
	assert.NotContains(t, read(t, checkout, "sdk", "assemblyscript", "package-lock.json"), `"resolved"`)
}
