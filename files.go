// Package lamina holds the files of the source tree that the lamina binary
// carries with it. To embed the host in a program, see package runtime.
package lamina

import (
	"embed"
	"io/fs"
)

// Folders are named one by one so that build output beside an SDK is never embedded.
//
//go:embed abi/*.go abi/accp/*.go
//go:embed sdk/*.go sdk/internal/shape/*.go sdk/sdktest/*.go
//go:embed sdk/c/lamina.h sdk/assemblyscript/lamina/*.ts
//go:embed all:stacks
var files embed.FS

// Files returns the standard stacks and the sources that plugins are built
// against, at their paths in the source tree: stacks/, abi/ and sdk/.
func Files() fs.FS { return files }
