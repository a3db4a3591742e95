package starter

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// Entry is a new tool's line under tools.
func Entry(tool, module string) string {
	return fmt.Sprintf("%s: {ref: \"wasm:%s\", action: read}", tool, module)
}

var errLayout = errors.New("its layout is not one that can be edited safely")

// Register adds a read tool to lamina.yaml and gives it to the principal local.
// It inserts text, so that comments and layout stay, and writes nothing unless
// the result means exactly the old file plus those two changes.
func Register(dir, tool, module string) error {
	path, err := filepath.EvalSymlinks(filepath.Join(dir, config.FileName))
	if err != nil {
		return err
	}
	raw, err := textfile.ReadBytes(path, conf.MaxFileBytes)
	if err != nil {
		return err
	}
	var report conf.Report
	root, _ := conf.Parse(config.FileName, raw, &report)
	c := config.Decode(root, &report)
	local := c.Principals["local"]
	switch {
	case report.Err() != nil:
		return errors.New("it has faults, which `lamina validate` lists")
	case local == nil:
		return errors.New("it has no principal local")
	case c.Tools[tool] != nil:
		return fmt.Errorf("it already has a tool %s", tool)
	}
	want := root.Value().(map[string]any)
	tools, _ := want["tools"].(map[string]any)
	want["tools"] = jsonv.With(tools, tool, map[string]any{"ref": "wasm:" + module, "action": "read"})
	edits := []edit{addUnder(c.At("tools").Line, keyPresent(root, "tools"), Entry(tool, module))}
	if !adcs.MatchAny(local.Tools, tool) {
		principals := want["principals"].(map[string]any)
		entry, _ := principals["local"].(map[string]any)
		principals["local"] = jsonv.With(entry, "tools", jsonv.List(append([]string{tool}, local.Tools...)))
		edits = append(edits, grant(local, tool))
	}
	edited := apply(raw, edits)
	if after, _ := conf.Parse(config.FileName, edited, &report); !jsonv.Equal(after.Value(), want) {
		return errLayout
	}
	return replace(path, edited)
}

func keyPresent(root *conf.Node, key string) bool {
	_, present := jsonv.Get(root.Value(), key)
	return present
}

// edit replaces the line with a number, counted from 1, or adds to the end if that is 0.
type edit struct {
	line int
	// with is given the line and the indentation of the next one with content.
	with func(line, inner string) []string
}

var (
	emptyFlow = regexp.MustCompile(`:\s*\{\s*\}`)
	flowList  = regexp.MustCompile(`\btools:\s*\[\s*(\]?)`)
)

func indentOf(line string) string { return line[:len(line)-len(strings.TrimLeft(line, " "))] }

// nested adds entry as the first member under a key's line.
func nested(entry string) func(line, inner string) []string {
	return func(line, inner string) []string {
		if len(inner) <= len(indentOf(line)) {
			inner = indentOf(line) + "  "
		}
		return []string{emptyFlow.ReplaceAllString(line, ":"), inner + entry}
	}
}

func addUnder(line int, present bool, entry string) edit {
	if present {
		return edit{line, nested(entry)}
	}
	return edit{0, func(string, string) []string { return []string{"tools:", "  " + entry} }}
}

func grant(local *config.Principal, tool string) edit {
	if !local.Has("tools") {
		return edit{local.Pos().Line, nested("tools: [" + tool + "]")}
	}
	return edit{local.At("tools").Line, func(line, inner string) []string {
		at := flowList.FindStringSubmatchIndex(line)
		if at == nil {
			return []string{line, inner + "- " + tool}
		}
		if at[2] == at[3] {
			return []string{line[:at[2]] + tool + ", " + line[at[2]:]}
		}
		return []string{line[:at[2]] + tool + line[at[2]:]}
	}}
}

func apply(raw []byte, edits []edit) []byte {
	newline := "\n"
	if bytes.Contains(raw, []byte("\r\n")) {
		newline = "\r\n"
	}
	lines := strings.Split(strings.TrimSuffix(string(raw), newline), newline)
	// From the bottom up, so that the other edit's line keeps its number.
	slices.SortFunc(edits, func(a, b edit) int { return b.line - a.line })
	for _, e := range edits {
		if e.line == 0 || e.line > len(lines) {
			lines = append(lines, e.with("", "")...)
			continue
		}
		inner := ""
		if i := slices.IndexFunc(lines[e.line:], hasContent); i >= 0 {
			inner = indentOf(lines[e.line+i])
		}
		lines = slices.Replace(lines, e.line-1, e.line, e.with(lines[e.line-1], inner)...)
	}
	return []byte(strings.Join(lines, newline) + newline)
}

func hasContent(line string) bool {
	line = strings.TrimSpace(line)
	return line != "" && line[0] != '#'
}

// replace writes a file beside path and renames it, so that a crash loses nothing.
func replace(path string, data []byte) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return textfile.Replace(path, data, info.Mode().Perm())
}
