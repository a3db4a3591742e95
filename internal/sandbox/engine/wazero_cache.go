package engine

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// wazero decodes, hashes and validates all of a module's code before it looks in its cache, which
// is much of a warm start. So the native code is filed under the key of a hollow module, which has
// the same layout and nothing to validate. Were wazero ever to compile that one, it could only trap.
const (
	wazeroModuleFile = "module.wasm"
	wazeroNativeDir  = "native"
)

func (wazeroEngine) Compile(ctx context.Context, bin []byte, imports []wasm.FuncType, dir string) (Module, error) {
	if dir == "" {
		return compileWazero(ctx, bin, imports, "")
	}
	scratch := filepath.Join(dir, "scratch")
	m, err := compileWazero(ctx, bin, imports, scratch)
	if err != nil {
		return nil, err
	}
	// There is no native code where wazero interprets, and then the module is kept whole.
	if native, _ := onlyFile(scratch); native != "" {
		bin = wasm.Hollow(bin)
		err = refile(ctx, native, bin, imports, filepath.Join(dir, wazeroNativeDir))
	}
	if err = errors.Join(err, os.RemoveAll(scratch), os.WriteFile(filepath.Join(dir, wazeroModuleFile), bin, 0o600)); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// refile lets wazero name the hollow module's file in dir, and moves the real code there.
func refile(ctx context.Context, native string, hollow []byte, imports []wasm.FuncType, dir string) error {
	m, err := compileWazero(ctx, hollow, imports, dir)
	if err != nil {
		return err
	}
	m.Close()
	name, _ := onlyFile(dir)
	return os.Rename(native, name)
}

func (wazeroEngine) Reload(ctx context.Context, imports []wasm.FuncType, dir string) (Module, error) {
	bin, err := os.ReadFile(filepath.Join(dir, wazeroModuleFile))
	if err != nil {
		return nil, err
	}
	dir = filepath.Join(dir, wazeroNativeDir)
	_, before := onlyFile(dir)
	if before == nil {
		// Only the interpreter leaves no native code, and it makes no folder for it either.
		if _, err := os.Stat(dir); err == nil {
			return nil, errStaleCode
		}
		return compileWazero(ctx, bin, imports, "")
	}
	m, err := compileWazero(ctx, bin, imports, dir)
	if err != nil {
		return nil, err
	}
	// wazero writes only when it could not use the file, as on another CPU.
	if _, after := onlyFile(dir); after == nil || after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime()) {
		m.Close()
		return nil, errStaleCode
	}
	return m, nil
}

var errStaleCode = errors.New("the cached native code does not suit this machine")

// onlyFile finds the file under dir, if there is exactly one.
func onlyFile(dir string) (name string, info fs.FileInfo) {
	files := 0
	err := filepath.Walk(dir, func(path string, found fs.FileInfo, err error) error {
		if err == nil && !found.IsDir() {
			name, info, files = path, found, files+1
		}
		return err
	})
	if err != nil || files != 1 {
		return "", nil
	}
	return name, info
}
