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
	// initializers lists the exports to run before the snapshot. They are given zeros for arguments.
	initializers func(m *wasm.Module, main bool) ([]string, error)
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
	// end drops whatever does not outlast a call.
	end()
	// held is the memory that the host holds for the guest, which counts against its limit.
	held() int64
	// clone copies whatever outlasts a call: into the snapshot, and out of it after each call.
	clone() session
}

// hostFunc is an import. Its arguments arrive in stack, where the upper half of an i32 is
// unspecified, and its results replace them. An error ends the invocation.
type hostFunc struct {
	typ  wasm.FuncType
	call func(inv *invocation, stack []uint64) error
}

func conventionOf(format Format, spec Spec) convention {
	switch format {
	case FormatLamina:
		return laminaConvention()
	case FormatExtism:
		return extismConvention(spec.Extism)
	}
	return commandConvention()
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

// hostImport finds the function that the host offers for an import.
func (c convention) hostImport(im wasm.Import) (hostFunc, bool) {
	f, ok := wasiImport(im)
	if !ok && c.imports != nil {
		return c.imports(im)
	}
	return f, ok
}

// firstOf returns the first of names that a module exports, as a list of initializers.
func firstOf(m *wasm.Module, names ...string) ([]string, error) {
	for _, name := range names {
		if _, ok := m.Func(name); ok {
			return []string{name}, checkExport(m, name, wasm.Sig("", ""), true)
		}
	}
	return nil, nil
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
	case ok && !have.Equal(want):
		return fmt.Errorf("the module exports %s as %.200s, but it must be %s", name, have, want)
	}
	return nil
}
