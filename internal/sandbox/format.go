package sandbox

import (
	"fmt"

	"github.com/lamina-run/lamina/internal/sandbox/wasi"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// convention is what a guest format supplies. Metering, snapshots, pools and WASI are common to all.
type convention struct {
	// check refuses a module that lacks the format's exports.
	check func(*wasm.Module) error
	// imports finds one of the format's host functions. It may be nil.
	imports func(wasm.Import) (hostFunc, bool)
	// initializer is an export to run before the snapshot, if the module has it.
	initializer string
	// stateless says that the guest cannot be entered twice without a restore.
	stateless bool
	// newSession returns the format's state for an instance that has not been initialised.
	newSession func() session
}

// session is a format's state for one instance.
type session interface {
	// enter runs the guest's entry point for inv.call, and returns its reply.
	enter(inv *invocation) ([]byte, error)
	// print takes the guest's stdout and stderr. It must not keep text.
	print(inv *invocation, stream wasi.Stream, text []byte) error
	// clone copies whatever outlasts a call: into the snapshot, and out of it after each call.
	clone() session
}

// hostFunc is an import. Its arguments arrive in stack, where the upper half of an i32 is
// unspecified, and its results replace them. An error ends the invocation.
type hostFunc struct {
	typ  wasm.FuncType
	call func(inv *invocation, stack []uint64) error
}

func conventionOf(format Format) (convention, bool) {
	switch format {
	case FormatLamina:
		return laminaConvention(), true
	case FormatWASI:
		return commandConvention(), true
	}
	return convention{}, false
}

// describeFormat returns what people call a format's modules, and the prefix of a ref to one.
func describeFormat(format Format) (noun, prefix string) {
	switch format {
	case FormatLamina:
		return "a Lamina plugin", "wasm:"
	case FormatWASI:
		return "a WASI command", "wasi:"
	case FormatExtism:
		return "an Extism plugin", "extism:"
	}
	return fmt.Sprintf("of format %q", format), ""
}

// link checks a module against the convention, and finds a host function for each import.
func (c convention) link(m *wasm.Module) ([]hostFunc, error) {
	funcs := make([]hostFunc, len(m.Imports))
	for i, im := range m.Imports {
		f, ok := wasiImport(im)
		if !ok && c.imports != nil {
			f, ok = c.imports(im)
		}
		if !ok {
			return nil, fmt.Errorf("the module imports %.80q from %.80q, which the host does not offer", im.Name, im.Module)
		}
		if !f.typ.Equal(im.Type) {
			return nil, fmt.Errorf("the module imports %q from %q as %.200s, but it is %s", im.Name, im.Module, im.Type, f.typ)
		}
		funcs[i] = f
	}
	if err := checkExport(m, c.initializer, wasm.Sig("", ""), false); err != nil {
		return nil, err
	}
	return funcs, c.check(m)
}

func wasiImport(im wasm.Import) (hostFunc, bool) {
	f, ok := wasi.Lookup(im.Name)
	return hostFunc{f.Type, func(inv *invocation, stack []uint64) error {
		return f.Call(inv.instance.system, inv.instance.vm.Memory(), stack)
	}}, ok && im.Module == wasi.ModuleName
}

func checkExport(m *wasm.Module, name string, want wasm.FuncType, required bool) error {
	have, ok := m.Func(name)
	switch {
	case !ok && required:
		return fmt.Errorf("the module does not export the function %s", name)
	case ok && name != "" && !have.Equal(want):
		return fmt.Errorf("the module exports %s as %.200s, but it must be %s", name, have, want)
	}
	return nil
}
