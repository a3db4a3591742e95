package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
)

// The kinds of Ref.
const (
	RefBuiltin = "builtin"
	RefWasm    = "wasm"
	RefExtism  = "extism"
	RefWASI    = "wasi"
	RefStack   = "stack"
)

// Ref is a parsed `ref`: KIND:NAME, and for a module KIND:PATH[#EXPORT][@sha256:HEX].
type Ref struct {
	Kind string
	// Name is a built-in's name, a stack's id or a module's path.
	Name string
	// Export picks one tool of a module.
	Export string
	// Pin is the module's required SHA-256, in hex.
	Pin string
}

// IsModule reports whether the ref names a Wasm module.
func (r Ref) IsModule() bool { return r.Kind == RefWasm || r.Kind == RefExtism || r.Kind == RefWASI }

var pinPattern = regexp.MustCompile(`^[0-9a-fA-F]{64}$`)

// ParseRef reads a ref.
func ParseRef(text string) (Ref, error) {
	kinds := []string{RefBuiltin, RefWasm, RefExtism, RefWASI, RefStack}
	kind, name, found := strings.Cut(text, ":")
	switch {
	case !found && strings.HasSuffix(text, ".wasm"):
		return Ref{}, fmt.Errorf("ref %q has no kind; did you mean %q?", text, "wasm:"+text)
	case !found:
		return Ref{}, fmt.Errorf("ref %q has no kind; start it with one of %s:", text, strings.Join(kinds, ":, ")) //nolint:revive,staticcheck // The colon is part of a name.
	case !slices.Contains(kinds, kind):
		return Ref{}, fmt.Errorf("unknown kind of ref %q%s", kind, conf.Suggest(kind, kinds))
	}
	ref := Ref{Kind: kind, Name: name}
	if ref.IsModule() {
		var pinned bool
		ref.Name, ref.Pin, pinned = strings.Cut(name, "@sha256:")
		ref.Name, ref.Export, _ = strings.Cut(ref.Name, "#")
		if pin, export, ok := strings.Cut(ref.Pin, "#"); ok && ref.Export == "" {
			ref.Pin, ref.Export = pin, export
		}
		if pinned && !pinPattern.MatchString(ref.Pin) {
			return Ref{}, fmt.Errorf("the pin in ref %q must be 64 hexadecimal digits; `lamina plugin inspect` prints it", text)
		}
		ref.Pin = strings.ToLower(ref.Pin)
	}
	if ref.Name == "" {
		return Ref{}, fmt.Errorf("ref %q names nothing after its kind", text)
	}
	return ref, nil
}
