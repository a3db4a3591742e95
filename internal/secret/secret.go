// Package secret holds the values of a workspace's secrets, and takes them out
// of whatever leaves a plugin.
package secret

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/redact"
	"github.com/lamina-run/lamina/internal/textfile"
)

// A value shorter than minBytes is found all over ordinary text, and so cannot be hidden.
const (
	minBytes = 6
	maxBytes = 64 << 10
)

// Source says where a secret is kept: in the file File, or else in the variable Env.
type Source struct{ Env, File string }

// Set is the secrets of one configuration. It never changes.
type Set struct {
	values map[string]string
	// faults says why a secret has no value. Only what uses that secret is refused.
	faults map[string]error
	hider  *redact.Redactor
}

// Load reads every secret once, so that a run sees one value from start to end.
func Load(sources map[string]Source) (*Set, error) {
	s := &Set{values: map[string]string{}, faults: map[string]error{}}
	for name, source := range sources {
		if value, err := source.read(); err != nil {
			s.faults[name] = err
		} else {
			s.values[name] = value
		}
	}
	var err error
	if len(s.values) > 0 {
		s.hider, err = redact.New(nil, nil, s.Values())
	}
	return s, err
}

func (s Source) read() (string, error) {
	where, value := "the environment variable "+s.Env, os.Getenv(s.Env)
	if s.File != "" {
		text, err := textfile.Read(s.File, maxBytes)
		if err != nil {
			return "", fmt.Errorf("its file cannot be read: %w", err)
		}
		where, value = "its file", string(text)
	}
	switch value = strings.TrimSpace(value); {
	case value == "":
		return "", fmt.Errorf("%s is empty or not set", where)
	case len(value) < minBytes:
		return "", fmt.Errorf("%s holds fewer than %d bytes, too few to keep out of records", where, minBytes)
	}
	return value, nil
}

// Fault says why a secret has no value, or returns nil.
func (s *Set) Fault(name string) error { return s.faults[name] }

// Value returns a secret that the caller has been granted.
func (s *Set) Value(name string) (string, *failure.Failure) {
	value, ok := s.values[name]
	if !ok {
		return "", failure.New(failure.Denied, "secret %s has no value: %v", name, s.faults[name]).By("secrets", "set it and start again")
	}
	return value, nil
}

// Values returns every value, for redactors.
func (s *Set) Values() []string { return slices.Sorted(maps.Values(s.values)) }

// Hide takes the secrets out of text.
func (s *Set) Hide(text string) string { return s.hider.String(text) }

// HideValue takes the secrets out of users' JSON.
func (s *Set) HideValue(v any) any {
	hidden, _ := s.hider.Value(v)
	return hidden
}
