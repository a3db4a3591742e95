// Package wasmtest makes WebAssembly modules for tests: from Go packages of this module, or by hand.
package wasmtest

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"
)

// built remembers each build for the life of the test binary.
var built sync.Map

// Go builds a main package, named by its path in the checkout, as a wasip1 reactor.
// Tests share the returned bytes and must not change them.
func Go(t testing.TB, pkg string) []byte {
	t.Helper()
	return build(t, pkg, "c-shared")
}

// Command builds a main package as a wasip1 command.
func Command(t testing.TB, pkg string) []byte {
	t.Helper()
	return build(t, pkg, "exe")
}

// CacheDir returns a compile cache that all test binaries share.
func CacheDir(t testing.TB) string {
	t.Helper()
	return scratch(t, "compiled")
}

// Root returns the top of the checkout, wherever a test has since moved to.
func Root(t testing.TB) string {
	t.Helper()
	for dir := startDir; ; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
		if dir == filepath.Dir(dir) {
			t.Fatalf("no go.mod in or above %q", startDir)
		}
	}
}

var startDir, _ = os.Getwd()

// startEnv keeps Go's caches within reach of tests that set HOME.
var startEnv = os.Environ()

var userCache, errUserCache = os.UserCacheDir()

func scratch(t testing.TB, name string) string {
	t.Helper()
	if errUserCache == nil {
		if dir := filepath.Join(userCache, "lamina-test", name); os.MkdirAll(dir, 0o700) == nil {
			return dir
		}
	}
	dir := filepath.Join(os.TempDir(), "lamina-test", name)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	return dir
}

func build(t testing.TB, pkg, mode string) []byte {
	t.Helper()
	root, dir := Root(t), scratch(t, "guests")
	once, _ := built.LoadOrStore(mode+" "+pkg, sync.OnceValues(func() ([]byte, error) {
		return goBuild(root, dir, pkg, mode)
	}))
	wasm, err := once.(func() ([]byte, error))()
	if err != nil {
		t.Fatalf("building %s: %v", pkg, err)
	}
	return wasm
}

// goBuild builds over a private copy of the last output, because go build skips the link when
// its target is up to date, and other test binaries may be building the same package.
func goBuild(root, dir, pkg, mode string) ([]byte, error) {
	sum := sha256.Sum256([]byte(mode + " " + pkg))
	kept := filepath.Join(dir, hex.EncodeToString(sum[:8])+".wasm")
	work, err := os.MkdirTemp(dir, "build")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(work) }()
	out := filepath.Join(work, "guest.wasm")
	if last, err := os.ReadFile(kept); err == nil {
		if err := os.WriteFile(out, last, 0o600); err != nil {
			return nil, err
		}
	}
	cmd := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-buildmode="+mode, "-o", out, "./"+filepath.ToSlash(pkg))
	cmd.Dir = root
	cmd.Env = slices.Concat(startEnv, []string{"GOOS=wasip1", "GOARCH=wasm", "CGO_ENABLED=0", "GOFLAGS="})
	if text, err := cmd.CombinedOutput(); err != nil {
		return nil, errors.Join(err, errors.New(string(text)))
	}
	wasm, err := os.ReadFile(out)
	if err == nil {
		_ = os.Rename(out, kept) // only a shortcut for the next build
	}
	return wasm, err
}
