package scaffold

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

const (
	assemblyScriptSDKDir  = stateDir + "/sdk-assemblyscript"
	assemblyScriptVersion = "0.28.20"
	assemblyScriptEntry   = "index.ts"
)

func ownsAssemblyScript(files []string) bool { return slices.Contains(files, assemblyScriptEntry) }

func installAssemblyScriptSDK(workspace string) error {
	return installFolder(workspace, "sdk/assemblyscript", assemblyScriptSDKDir)
}

// findASC returns the command that runs the compiler: the one installed nearest above dir, else the one on PATH.
func findASC(dir string) ([]string, error) {
	node, err := exec.LookPath("node")
	if err != nil {
		return nil, &MissingToolError{Tool: "node", Advice: "AssemblyScript plugins need Node.js 20 or later, from https://nodejs.org/"}
	}
	for at, last := dir, ""; at != last; at, last = filepath.Dir(at), at {
		script := filepath.Join(at, "node_modules", "assemblyscript", "bin", "asc.js")
		if _, err := os.Stat(script); err == nil {
			return []string{node, script}, nil
		}
	}
	if asc, err := exec.LookPath("asc"); err == nil {
		return []string{asc}, nil
	}
	return nil, &MissingToolError{
		Tool: "asc", Where: "in node_modules or on PATH",
		Advice: "run `npm install` in " + dir + ", or `npm install --global assemblyscript@" + assemblyScriptVersion + "`",
	}
}

func compileAssemblyScript(ctx context.Context, workspace, dir, out string) error {
	asc, err := findASC(dir)
	if err != nil {
		return err
	}
	if err := installAssemblyScriptSDK(workspace); err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, asc[0], append(asc[1:],
		assemblyScriptEntry, "--outFile", out, "--path", filepath.Join(workspace, filepath.FromSlash(assemblyScriptSDKDir)),
		"-O", "--noColors", "--exportStart", "_initialize", "--stackSize", "131072",
		"--use", "abort=~lib/lamina/system/abort", "--use", "seed=~lib/lamina/system/seed",
	)...)
	cmd.Dir = dir
	return runCompiler(cmd)
}
