package workspace

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lamina-run/lamina"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/stack"
)

// standardStacks are built in. A file with the same stack_id replaces one.
var standardStacks = []string{DefaultStack, "default-dag", "realtime-alert", "deep-research", "restricted-textonly"}

// builtinPrefix starts the name under which a built-in stack's file appears in messages.
const builtinPrefix = "built-in "

// IsStackFile reports whether a file's name is one that stacks are read from.
func IsStackFile(name string) bool {
	return slices.Contains([]string{".json", ".yaml", ".yml"}, strings.ToLower(filepath.Ext(name)))
}

func (l *loader) loadStacks() {
	stacks := map[string]*stack.Stack{}
	l.gen.Stacks = stacks
	entries, err := os.ReadDir(filepath.Join(l.dir, StacksDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		l.report.Fault(conf.Pos{File: StacksDir}, "cannot be read: %v", err)
	}
	for _, entry := range entries {
		// Editors and Kubernetes keep their own files under names that start with a dot.
		if strings.HasPrefix(entry.Name(), ".") || entry.IsDir() || !IsStackFile(entry.Name()) {
			continue
		}
		s := l.readStack(filepath.Join(l.dir, StacksDir, entry.Name()), path.Join(StacksDir, entry.Name()))
		if s == nil {
			continue
		}
		if first := stacks[s.ID]; first != nil {
			l.report.Fault(s.At("stack_id"), "%s already defines stack %q; change one stack_id, or remove one file", first.Pos().File, s.ID)
			continue
		}
		stacks[s.ID] = s
	}
	if l.StackFile != "" {
		if l.gen.Extra = l.readStack(l.StackFile, l.StackFile); l.gen.Extra != nil {
			stacks[l.gen.Extra.ID] = l.gen.Extra
		}
	}
	for _, id := range standardStacks {
		if stacks[id] == nil {
			stacks[id] = l.standardStack(id)
		}
	}
	stack.Link(stacks, l.config.Limits.StackNodes, l.report)
}

// readStack returns nil for a file that does not give a stack with an id.
func (l *loader) readStack(osPath, name string) *stack.Stack {
	if file, err := filepath.Abs(osPath); err == nil {
		l.stackFiles = append(l.stackFiles, file)
	}
	var s *stack.Stack
	if root := l.read(osPath, name); root != nil {
		s = stack.Decode(root, l.config, l.report)
	}
	if s == nil || s.ID == "" {
		l.unreadableStacks = true
		return nil
	}
	return s
}

func (l *loader) standardStack(id string) *stack.Stack {
	file := path.Join(StacksDir, id+".json")
	data, _ := fs.ReadFile(lamina.Files(), file) // Were it missing, it would be reported as not JSON.
	root, _ := conf.Parse(builtinPrefix+file, data, l.report)
	l.note(builtinPrefix+file, jsonv.DigestBytes(data))
	// A lowered limit on nodes is for the workspace's own stacks.
	c := *l.config
	c.Limits.StackNodes = max(c.Limits.StackNodes, 100)
	return stack.Decode(root, &c, l.report)
}

// warnings leaves out those about built-in stacks, which the user cannot act on.
func (l *loader) warnings() []conf.Fault {
	return slices.DeleteFunc(l.report.Warnings(), func(f conf.Fault) bool { return strings.HasPrefix(f.Pos.File, builtinPrefix) })
}
