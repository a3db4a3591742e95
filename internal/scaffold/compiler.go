package scaffold

import (
	"errors"
	"os/exec"
	"strings"
	"time"

	"github.com/lamina-run/lamina/internal/textfile"
)

// runCompiler runs cmd, and returns what it printed as the error if it fails.
func runCompiler(cmd *exec.Cmd) error {
	cmd.WaitDelay = 5 * time.Second // A cancelled compiler's children may hold its output open.
	output, err := cmd.CombinedOutput()
	if err == nil {
		return nil
	}
	text := err.Error()
	for line := range strings.Lines(string(output)) {
		text += "\n  " + textfile.Printable(strings.ReplaceAll(strings.TrimRight(line, "\r\n"), "\t", "  "))
	}
	return errors.New(text)
}
