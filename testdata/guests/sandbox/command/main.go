// Command command runs its stdin as a script.
package main

import (
	"io"
	"os"

	"github.com/lamina-run/lamina/testdata/guests/sandbox/ops"
)

func main() {
	script, err := io.ReadAll(os.Stdin)
	if err != nil {
		panic(err)
	}
	_, _ = os.Stdout.WriteString(ops.Run(string(script)))
}
