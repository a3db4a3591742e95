// Package conf reads YAML and JSON files into structs while keeping the place
// of every value, so that each fault, however late it is found, names its file
// and line. Faults are collected and reported together.
package conf

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/lamina-run/lamina/internal/textfile"
)

// Pos is a place in a file. Line 0 means the file as a whole.
type Pos struct {
	File string
	Line int
}

func (p Pos) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// Fault is one thing wrong, or doubtful, in a file.
type Fault struct {
	Pos     Pos
	Message string
}

func (f Fault) String() string { return textfile.Printable(f.Pos.String() + ": " + f.Message) }

// Faults is every reason why files were refused.
type Faults []Fault

// maxShown keeps a file that is wrong throughout from flooding a terminal.
const maxShown = 100

func (fs Faults) Error() string {
	var lines []string
	for _, f := range fs[:min(len(fs), maxShown)] {
		lines = append(lines, f.String())
	}
	if len(fs) > maxShown {
		lines = append(lines, fmt.Sprintf("and %d more faults", len(fs)-maxShown))
	}
	return strings.Join(lines, "\n")
}

// Report collects faults and warnings. It is safe for concurrent use.
type Report struct {
	mu               sync.Mutex
	faults, warnings []Fault
	suggestions      int
}

// Fault records a reason to refuse.
func (r *Report) Fault(pos Pos, format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.faults = append(r.faults, Fault{pos, fmt.Sprintf(format, args...)})
}

// Warn records something that loads but is unlikely to be what was meant.
func (r *Report) Warn(pos Pos, format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.warnings = append(r.warnings, Fault{pos, fmt.Sprintf(format, args...)})
}

// Unknown records a name that is not among the known ones, with a suggestion.
func (r *Report) Unknown(pos Pos, what, name string, known []string) {
	r.mu.Lock()
	r.suggestions++
	suggest := r.suggestions <= maxShown // Each one compares every known name.
	r.mu.Unlock()
	if !suggest {
		known = nil
	}
	r.Fault(pos, "%s", UnknownName(what, name, known))
}

// UnknownName is the message for a name that is not among the known ones.
func UnknownName(what, name string, known []string) string {
	return fmt.Sprintf("%s %q%s", what, textfile.Clip(name, 100), Suggest(name, known))
}

// OneOf records a fault unless value is empty or allowed, and reports whether it was.
func (r *Report) OneOf(pos Pos, key, value string, allowed ...string) bool {
	if value == "" || slices.Contains(allowed, value) {
		return true
	}
	r.Unknown(pos, "unknown "+key, value, allowed)
	return false
}

// Err returns the faults in file order as a Faults, or nil.
func (r *Report) Err() error {
	if faults := r.sorted(&r.faults); len(faults) > 0 {
		return Faults(faults)
	}
	return nil
}

// Warnings returns the warnings in file order.
func (r *Report) Warnings() []Fault { return r.sorted(&r.warnings) }

func (r *Report) sorted(list *[]Fault) []Fault {
	r.mu.Lock()
	defer r.mu.Unlock()
	out := slices.Clone(*list)
	slices.SortFunc(out, func(a, b Fault) int {
		return cmp.Or(cmp.Compare(a.Pos.File, b.Pos.File), cmp.Compare(a.Pos.Line, b.Pos.Line), cmp.Compare(a.Message, b.Message))
	})
	return slices.Compact(out)
}
