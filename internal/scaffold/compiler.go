package scaffold

import (
	"errors"
	"os/exec"
	"strconv"
	"strings"
	"time"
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
		text += "\n  " + printable(strings.TrimRight(line, "\r\n"))
	}
	return errors.New(text)
}

// printable keeps file names and quoted source from acting on a terminal.
func printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		if r == '\t' || strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
