package host

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/store"
	"github.com/lamina-run/lamina/internal/workspace"
)

// CacheEnv names a folder for compiled code that several workspaces can share.
const CacheEnv = "LAMINA_CACHE"

// NewSandbox returns a sandbox whose compile cache is cacheDir, or else $LAMINA_CACHE, or else the workspace's own.
func NewSandbox(dir, cacheDir string) (*sandbox.Host, error) {
	cacheDir = cmp.Or(cacheDir, os.Getenv(CacheEnv))
	// A workspace that cannot be written to can still be validated, with no cache.
	if cacheDir == "" && workspace.Check(dir) == nil && store.MakeDir(StateDir(dir)) == nil {
		cacheDir = filepath.Join(StateDir(dir), "cache")
	}
	return sandbox.New(sandbox.Options{CacheDir: cacheDir})
}
