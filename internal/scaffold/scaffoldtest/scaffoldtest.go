// Package scaffoldtest finds the compilers that tests of C and AssemblyScript plugins need.
package scaffoldtest

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/lamina-run/lamina/internal/scaffold"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// UseCheckoutCompilers puts the compiler that `npm ci` installs in sdk/assemblyscript on PATH.
func UseCheckoutCompilers(t *testing.T) {
	t.Helper()
	bin := filepath.Join(wasmtest.Root(t), "sdk", "assemblyscript", "node_modules", ".bin")
	t.Setenv("PATH", bin+string(os.PathListSeparator)+os.Getenv("PATH"))
}

// Require fails a test on any error but a missing compiler, which skips it unless CI=true.
func Require(t testing.TB, err error) {
	t.Helper()
	if _, missing := errors.AsType[*scaffold.MissingToolError](err); missing && os.Getenv("CI") != "true" {
		t.Skipf("%v (for AssemblyScript, these tests use `npm ci` in sdk/assemblyscript)", err)
	} else if err != nil {
		t.Fatal(err)
	}
}
