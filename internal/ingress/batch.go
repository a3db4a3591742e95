package ingress

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
)

// Batch reads the tasks in a stream, which messages call name: NDJSON, JSON
// objects that span lines, or, when no line starts with a bracket, one text.
// A malformed task is yielded with its Fault and does not disturb the next.
// The error is for a stream that cannot be read, and ends the sequence.
func (p Parser) Batch(name string, r io.Reader) iter.Seq2[*Task, error] {
	return func(yield func(*Task, error) bool) {
		b := batch{Parser: p, name: name, lines: lineReader{r: bufio.NewReaderSize(textfile.NewReader(r), 64<<10), limit: p.Limits.TaskBytes}}
		for t := range b.tasks {
			if !yield(t, nil) {
				return
			}
		}
		if err := b.lines.err; !errors.Is(err, io.EOF) {
			yield(nil, fmt.Errorf("%s: %w", name, err))
		}
	}
}

type batch struct {
	Parser
	name  string
	lines lineReader
}

func (b *batch) tasks(yield func(*Task) bool) {
	// Lines before the first JSON are one text if no JSON follows, and faults if some does.
	var text []byte
	var prose []int
	first, more := b.lines.next()
	for ; more && !first.opens(); first, more = b.lines.next() {
		if len(text) > b.Limits.TaskBytes {
			continue
		}
		if text = append(append(text, first.text...), '\n'); !first.blank() {
			prose = append(prose, first.number)
		}
	}
	if !more {
		if len(prose) > 0 && errors.Is(b.lines.err, io.EOF) {
			yield(b.placed(b.Text(text), 1))
		}
		return
	}
	for _, number := range prose {
		if !yield(b.placed(Malformed(errNotJSON), number)) {
			return
		}
	}
	for l := first; more; l, more = b.lines.next() {
		if !l.blank() && !yield(b.placed(b.record(l), l.number)) {
			return
		}
	}
}

var errNotJSON = errors.New("this line is not a JSON object; each task in a batch is one (use --text to send the input as one text)")

// record reads the task that starts on first, and may go on over indented lines.
func (b *batch) record(first line) *Task {
	if !first.opens() {
		return Malformed(errNotJSON)
	}
	text := first.text
	if len(text) > b.Limits.TaskBytes {
		return Malformed(b.TooLarge())
	}
	for open := jsonv.Balance(text); open > 0; {
		l, more := b.lines.next()
		if !more {
			break
		}
		if l.starts(first) && !continues(text) {
			b.lines.unread(l)
			break
		}
		if open += jsonv.Balance(l.text); len(text) <= b.Limits.TaskBytes {
			text = append(append(text, '\n'), l.text...)
		}
	}
	return b.JSON(text)
}

// continues reports whether text is a document laid out over lines that has just opened an array or ended an element.
func continues(text []byte) bool {
	text = bytes.TrimSpace(text)
	last := text[len(text)-1]
	return (last == '[' || last == ',') && (len(text) == 1 || bytes.IndexByte(text, '\n') >= 0)
}

// placed puts the stream's name and line in front of a task's fault.
func (b *batch) placed(t *Task, number int) *Task {
	if syntax, ok := errors.AsType[*jsonv.SyntaxError](t.Fault); ok {
		t.Fault = fmt.Errorf("%s:%d: invalid JSON at column %d: %s", b.name, number+syntax.Line-1, syntax.Column, syntax.Cause)
	} else if encoding, ok := errors.AsType[*textfile.EncodingError](t.Fault); ok {
		encoding.Line += number - 1
		t.Fault = fmt.Errorf("%s:%d: %w", b.name, encoding.Line, encoding)
	} else if t.Fault != nil {
		t.Fault = fmt.Errorf("%s:%d: %w", b.name, number, t.Fault)
	}
	return t
}

type line struct {
	text   []byte
	number int
}

func (l line) trimmed() []byte { return bytes.TrimLeft(l.text, " \t") }
func (l line) indent() int     { return len(l.text) - len(l.trimmed()) }
func (l line) blank() bool     { return len(bytes.Trim(l.text, " \t\x1a")) == 0 }

// opens reports whether the line starts as JSON would. "[urgent] call me" is text.
func (l line) opens() bool {
	text := l.trimmed()
	if rest, ok := bytes.CutPrefix(text, []byte("[")); ok {
		rest = bytes.TrimSpace(rest)
		return len(rest) == 0 || bytes.ContainsAny(rest[:1], `{[]"`)
	}
	return bytes.HasPrefix(text, []byte("{"))
}

// starts reports whether the line begins a new task beside the one that began on first.
func (l line) starts(first line) bool {
	return l.indent() <= first.indent() && bytes.HasPrefix(l.trimmed(), []byte("{"))
}

// lineReader splits at LF, CRLF and CR, and keeps no more of a line than shows it to be too long.
type lineReader struct {
	r       *bufio.Reader
	limit   int
	count   int
	afterCR bool
	back    *line
	err     error
}

func (lr *lineReader) unread(l line) { lr.back = &l }

func (lr *lineReader) next() (line, bool) {
	if l := lr.back; l != nil {
		lr.back = nil
		return *l, true
	}
	var text []byte
	for ended := false; !ended; {
		if lr.err == nil {
			_, lr.err = lr.r.Peek(1)
		}
		if lr.err != nil {
			if len(text) == 0 {
				return line{}, false
			}
			break
		}
		chunk, _ := lr.r.Peek(lr.r.Buffered())
		if lr.afterCR && chunk[0] == '\n' {
			chunk = chunk[1:]
			_, _ = lr.r.Discard(1)
		}
		used := len(chunk)
		lr.afterCR = false
		if i := bytes.IndexAny(chunk, "\r\n"); i >= 0 {
			ended, lr.afterCR, used, chunk = true, chunk[i] == '\r', i+1, chunk[:i]
		}
		if len(text) <= lr.limit {
			text = append(text, chunk...)
		}
		_, _ = lr.r.Discard(used)
	}
	lr.count++
	// Files that were joined with cat have a byte-order mark at each seam.
	return line{bytes.TrimPrefix(text, []byte("\uFEFF")), lr.count}, true
}
