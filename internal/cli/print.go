package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"

	"golang.org/x/term"

	"github.com/lamina-run/lamina/internal/textfile"
)

func isTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// printJSON writes v on one line, or indented for a terminal.
func (a *app) printJSON(v any) error {
	var buf bytes.Buffer
	enc := json.NewEncoder(&buf)
	if enc.SetEscapeHTML(false); isTerminal(a.stdout) {
		enc.SetIndent("", "  ")
	}
	if err := enc.Encode(v); err != nil {
		return err
	}
	_, err := a.stdout.Write(inertJSON(buf.Bytes()))
	return err
}

// inertJSON escapes the characters that JSON allows in a string and that a terminal acts on. The value stays the same.
func inertJSON(text []byte) []byte {
	acts := func(r rune) bool { return r >= 0x7F && textfile.Unprintable(r) }
	if !bytes.ContainsFunc(text, acts) {
		return text
	}
	var out bytes.Buffer
	for _, r := range string(text) {
		if acts(r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.Bytes()
}

// recordWriter passes whole records on: byte for byte to a file or a pipe, and made inert for a terminal.
type recordWriter struct {
	to       io.Writer
	terminal bool
	partial  []byte
}

func (a *app) records() io.Writer { return &recordWriter{to: a.stdout, terminal: isTerminal(a.stdout)} }

func (w *recordWriter) Write(p []byte) (int, error) {
	if !w.terminal {
		return w.to.Write(p)
	}
	w.partial = append(w.partial, p...)
	whole := bytes.LastIndexByte(w.partial, '\n') + 1
	_, err := w.to.Write(inertJSON(w.partial[:whole]))
	w.partial = w.partial[whole:]
	return len(p), err
}

// say writes one line, in which nothing acts on a terminal.
func say(w io.Writer, format string, args ...any) {
	fmt.Fprintln(w, textfile.Printable(fmt.Sprintf(format, args...)))
}

// table lines up rows of inert text.
type table struct{ w *tabwriter.Writer }

func newTable(w io.Writer) table { return table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

func (t table) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = textfile.Printable(cell)
	}
	fmt.Fprintln(t.w, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
}

func (t table) flush() error { return t.w.Flush() }

func list(items []string) string {
	if len(items) == 0 {
		return "none"
	}
	return strings.Join(items, ", ")
}
