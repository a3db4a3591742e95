package plugin

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/textfile"
)

// Startup keeps what a module prints while it initialises or describes itself, when there is no run to record it in.
type Startup struct {
	mu   sync.Mutex
	text []byte
}

// Log is for sandbox.Spec.Log.
func (s *Startup) Log(_ string, text []byte) {
	const kept = 128 << 10
	s.mu.Lock()
	defer s.mu.Unlock()
	s.text = append(s.text, text[:min(len(text), kept-len(s.text))]...)
}

// Explain adds to a guest's failure the start of what it printed, after hide has taken the secrets out.
func (s *Startup) Explain(err error, hide func(string) string) error {
	failure, ok := errors.AsType[*sandbox.Error](err)
	if !ok {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if text := strings.TrimSpace(hide(string(s.text))); text != "" {
		return fmt.Errorf("it %s; it printed %q", failure.Predicate(), textfile.Clip(text, 400))
	}
	return fmt.Errorf("it %s", failure.Predicate())
}
