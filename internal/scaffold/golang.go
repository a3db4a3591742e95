package scaffold

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"

	"github.com/lamina-run/lamina"
	"github.com/lamina-run/lamina/internal/textfile"
)

const (
	modulePath = "github.com/lamina-run/lamina"
	goVersion  = "1.26"
	stateDir   = ".lamina"
	// goSDKDir is a module that holds only the packages which plugins import.
	goSDKDir = stateDir + "/sdk"
)

func ownsGo(files []string) bool { return hasExtension(files, ".go") }

func compileGo(ctx context.Context, workspace, dir, out string) error {
	goTool, err := exec.LookPath("go")
	if err != nil {
		return &MissingToolError{Tool: "go", Advice: "Go plugins need Go " + goVersion + " or later, from https://go.dev/dl/"}
	}
	// A source without a go.mod is a package of the module around it, which supplies the SDK.
	if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
		if err := installGoSDK(workspace); err != nil {
			return err
		}
	}
	cmd := exec.CommandContext(ctx, goTool, "build", "-buildmode=c-shared", "-trimpath", "-ldflags=-buildid=", "-o", out, ".")
	cmd.Dir = dir
	// GOFLAGS is given a value because an empty one would defer to `go env -w`.
	cmd.Env = append(cmd.Environ(), "GOOS=wasip1", "GOARCH=wasm", "CGO_ENABLED=0", "GO111MODULE=on", "GOWORK=off", "GOFLAGS=-buildvcs=false")
	return runCompiler(cmd)
}

// installGoSDK makes the workspace's copy of the SDK the same as the binary's.
func installGoSDK(workspace string) error {
	files := map[string][]byte{"go.mod": []byte("module " + modulePath + "\n\ngo " + goVersion + "\n")}
	err := fs.WalkDir(lamina.Files(), ".", func(name string, _ fs.DirEntry, err error) error {
		if err == nil && path.Ext(name) == ".go" && !strings.HasSuffix(name, "_test.go") {
			files[name], err = fs.ReadFile(lamina.Files(), name)
		}
		return err
	})
	if err == nil {
		err = install(workspace, goSDKDir, files)
	}
	if err != nil {
		return fmt.Errorf("writing the SDK to %s: %w", goSDKDir, err)
	}
	return nil
}

// install makes a folder of the workspace's state hold exactly files. Each is
// replaced on its own, so builds that run at once do not disturb each other.
func install(workspace, folder string, files map[string][]byte) error {
	if err := os.Mkdir(filepath.Join(workspace, stateDir), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	root := filepath.Join(workspace, filepath.FromSlash(folder))
	// Links go first, so that nothing is written or removed through one.
	err := filepath.WalkDir(root, func(name string, entry fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil || entry.IsDir() || strings.HasPrefix(entry.Name(), textfile.PartialPrefix) {
			return err
		}
		rel, err := filepath.Rel(root, name)
		if _, wanted := files[filepath.ToSlash(rel)]; err != nil || wanted && entry.Type().IsRegular() {
			return err
		}
		return os.RemoveAll(name)
	})
	if err != nil {
		return err
	}
	for name, data := range files {
		if _, err := writeIfChanged(filepath.Join(root, filepath.FromSlash(name)), data); err != nil {
			return err
		}
	}
	return nil
}
