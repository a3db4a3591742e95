package search

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
)

// Source is a folder to search.
type Source struct {
	Name, Dir string
	// Include picks files by glob. One without a slash matches a file's name at
	// any depth; otherwise it matches the path below Dir, where ** is any number
	// of folders. The default is the common text extensions.
	Include []string
}

// Validate reports a source that could never be searched. It reads no file.
func (s Source) Validate() error {
	if s.Dir == "" {
		return errors.New("it has no folder")
	}
	for _, glob := range s.Include {
		for part := range strings.SplitSeq(glob, "/") {
			if _, err := path.Match(part, ""); err != nil {
				return fmt.Errorf("include %q: %w", glob, err)
			}
			if part == "" || part == ".." {
				return fmt.Errorf("include %q: a pattern names files below the folder, such as \"*.md\" or \"guides/**\"", glob)
			}
		}
	}
	return nil
}

func (s Source) includes(name string) bool {
	if len(s.Include) == 0 {
		switch strings.ToLower(path.Ext(name)) {
		case ".md", ".markdown", ".mdx", ".txt", ".text", ".rst", ".adoc", ".org", ".tex", ".html", ".htm", ".xml",
			".csv", ".tsv", ".log", ".json", ".jsonl", ".ndjson", ".yaml", ".yml", ".toml":
			return true
		}
		return false
	}
	return slices.ContainsFunc(s.Include, func(glob string) bool {
		if !strings.Contains(glob, "/") {
			glob = "**/" + glob
		}
		return matchParts(strings.Split(strings.TrimPrefix(glob, "./"), "/"), strings.Split(name, "/"))
	})
}

// matchParts backtracks to the last ** only, which is enough and is not exponential.
func matchParts(glob, name []string) bool {
	g, n, star, resume := 0, 0, -1, 0
	for n < len(name) {
		if g < len(glob) && glob[g] == "**" {
			star, resume = g, n
			g++
			continue
		}
		if g < len(glob) {
			if ok, _ := path.Match(glob[g], name[n]); ok { // Validate has checked the syntax.
				g, n = g+1, n+1
				continue
			}
		}
		if star < 0 {
			return false
		}
		resume++
		g, n = star+1, resume
	}
	return g == len(glob)
}
