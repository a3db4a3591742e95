package scaffold

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"

	"github.com/lamina-run/lamina"
)

const (
	cSDKDir = stateDir + "/sdk-c"
	// wasiSDKEnv is the variable by which the WASI SDK's own tools find it.
	wasiSDKEnv = "WASI_SDK_PATH"
	cAdvice    = "C plugins need clang, lld and WASI's C library: on Debian or Ubuntu, `apt-get install clang lld wasi-libc libclang-rt-dev-wasm32`; " +
		"elsewhere, unpack https://github.com/WebAssembly/wasi-sdk and set " + wasiSDKEnv + " to its folder"
)

// lacksWASI matches what a clang prints when it has no target, linker or library for WASI.
var lacksWASI = regexp.MustCompile(`'(math\.h|bits/[a-z-]+\.h)' file not found|Executable "wasm-ld[^"]*" doesn't exist|No available targets|cannot open (crt1|\S*libclang_rt)`)

func ownsC(files []string) bool { return hasExtension(files, ".c") }

func installCSDK(workspace string) error { return installFolder(workspace, "sdk/c", cSDKDir) }

// installFolder copies a folder of the binary's files into the workspace's state.
func installFolder(workspace, from, to string) error {
	files := map[string][]byte{}
	err := fs.WalkDir(lamina.Files(), from, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[name[len(from)+1:]], err = fs.ReadFile(lamina.Files(), name)
		}
		return err
	})
	if err == nil {
		err = install(workspace, to, files)
	}
	if err != nil {
		return fmt.Errorf("writing the SDK to %s: %w", to, err)
	}
	return nil
}

func compileC(ctx context.Context, workspace, dir, out string) error {
	var inSDK, where string
	if sdk := os.Getenv(wasiSDKEnv); sdk != "" {
		inSDK, where = filepath.Join(sdk, "bin", "clang"), "in $"+wasiSDKEnv+"/bin"
	}
	clang, err := exec.LookPath(cmp.Or(inSDK, "clang"))
	if err != nil {
		return &MissingToolError{Tool: "clang", Where: where, Advice: cAdvice}
	}
	if err := installCSDK(workspace); err != nil {
		return err
	}
	args := []string{
		"--target=wasm32-wasi", "-mexec-model=reactor", "-std=gnu11", "-mbulk-memory",
		// Given -O2 itself, the driver would also run any wasm-opt that happens to be on PATH.
		"-Xclang", "-O2",
		// Each of these is otherwise a warning, and then a wrong value at run time.
		"-Werror=implicit-function-declaration", "-Werror=int-conversion", "-Werror=incompatible-pointer-types", "-Werror=format", "-Werror=return-type",
		// With the stack first, an overflow traps and does not overwrite data.
		"-Wl,--stack-first,-z,stack-size=262144,--strip-debug",
		"-I", filepath.Join(workspace, filepath.FromSlash(cSDKDir)), "-o", out,
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if name := entry.Name(); filepath.Ext(name) == ".c" && name[0] != '.' {
			args = append(args, "./"+name) // So that no file's name is read as an option.
		}
	}
	cmd := exec.CommandContext(ctx, clang, args...)
	cmd.Dir = dir
	if err = runCompiler(cmd); err != nil && lacksWASI.MatchString(err.Error()) {
		return &MissingToolError{Tool: "clang's support for WASI", Where: "installed", Advice: cAdvice}
	}
	return err
}
