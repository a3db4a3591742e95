package sandbox

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/sandbox/wasi"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// MaxLinked is the most modules that may be linked to a main one.
const MaxLinked = 15

// unit is one of a plugin's modules, with its imports bound.
type unit struct {
	module       *module
	imports      []hostFunc
	initializers []string
}

// source is a unit while it is being loaded. The main module's has no name.
type source struct {
	Linked
	parsed *wasm.Module
	unit   *unit // nil until it is bound
	// binding is set while the modules that it imports are bound.
	binding bool
	index   int
}

func (s *source) blame(err error) error {
	if err == nil || s.Name == "" {
		return err
	}
	return fmt.Errorf("linked module %.80q: %w", s.Name, err)
}

// program is a Spec's modules, checked against their format and one another.
type program struct {
	format     Format
	convention convention
	named      map[string]*source
	// sources has each module after those that it imports, and so the main one last.
	sources []*source
}

func (p *program) main() *wasm.Module { return p.sources[len(p.sources)-1].parsed }

func link(spec Spec) (*program, error) {
	if len(spec.Linked) > MaxLinked {
		return nil, fmt.Errorf("%d modules are linked, and the most is %d", len(spec.Linked), MaxLinked)
	}
	main, err := parse(spec.Wasm)
	if err != nil {
		return nil, err
	}
	p := &program{named: map[string]*source{}}
	if p.format, err = formatOf(main, spec.Format); err != nil {
		return nil, err
	}
	p.convention = conventionOf(p.format, spec)
	var all []*source
	for _, l := range spec.Linked {
		if l.Name == "" || l.Name == wasi.ModuleName || l.Name == extismEnv || strings.HasPrefix(l.Name, "lamina:") || p.named[l.Name] != nil {
			return nil, fmt.Errorf("a linked module cannot be named %.80q, which is empty or taken", l.Name)
		}
		s := &source{Linked: l}
		if s.parsed, err = parse(l.Wasm); err != nil {
			return nil, s.blame(err)
		}
		all, p.named[l.Name] = append(all, s), s
	}
	for _, s := range append(all, &source{Linked: Linked{Wasm: spec.Wasm}, parsed: main}) {
		if err := p.bind(s); err != nil {
			return nil, err
		}
	}
	return p, p.convention.check(main)
}

// bind refuses a circle of imports, so that no module is entered while it is already running.
func (p *program) bind(s *source) (err error) {
	if s.unit != nil {
		return nil
	}
	if s.binding {
		return s.blame(errors.New("it imports itself, directly or through other modules"))
	}
	s.binding = true
	u := &unit{imports: make([]hostFunc, len(s.parsed.Imports))}
	for i, im := range s.parsed.Imports {
		if from := p.named[im.Module]; from != nil {
			if err := p.bind(from); err != nil {
				return err
			}
		}
		if u.imports[i], err = p.resolve(im); err != nil {
			return s.blame(err)
		}
	}
	if u.initializers, err = p.convention.initializers(s.parsed, s.Name == ""); err != nil {
		return s.blame(err)
	}
	if s.parsed.HasStart {
		u.initializers = slices.Insert(u.initializers, 0, wasm.ExportStart)
	}
	s.unit, s.index, p.sources = u, len(p.sources), append(p.sources, s)
	return nil
}

func (p *program) resolve(im wasm.Import) (hostFunc, error) {
	f, ok := p.convention.hostImport(im)
	offerer := "the host"
	if from := p.named[im.Module]; from != nil {
		offerer = "that module"
		f, ok = linkedImport(from, im.Name)
	}
	switch {
	case !ok:
		return f, fmt.Errorf("the module imports %.80q from %.80q, which %s does not offer", im.Name, im.Module, offerer)
	case !f.typ.Equal(im.Type):
		return f, fmt.Errorf("the module imports %.80q from %.80q as %.200s, but it is %.200s", im.Name, im.Module, im.Type, f.typ)
	case slices.ContainsFunc(slices.Concat(f.typ.Params, f.typ.Results), func(t wasm.ValType) bool { return t < wasm.F64 }):
		return f, fmt.Errorf("the module imports %.80q from %.80q, and only numbers can pass between modules", im.Name, im.Module)
	}
	return f, nil
}

func linkedImport(from *source, name string) (hostFunc, bool) {
	typ, ok := from.parsed.Func(name)
	index := from.index
	return hostFunc{typ, func(inv *invocation, stack []uint64) error {
		return inv.instance.callCore(inv.instance.cores[index], name, stack)
	}}, ok
}
