package sandbox

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/sandbox/kernel"
	"github.com/lamina-run/lamina/internal/sandbox/wasi"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// ExtismSpec is the terms that only an Extism plugin has.
type ExtismSpec struct {
	// Config and Secrets are what config_get reads, even during initialisation. Reading a secret is logged.
	Config, Secrets map[string]string
	// MaxPages, if not 0, bounds each memory by itself, as a manifest's memory.max_pages does.
	MaxPages int
	// Command says that calls will run _start, which does the module's initialisation itself.
	Command bool
}

// ExtismHost serves the imports that reach outside the sandbox. Arguments are valid only until a method returns.
type ExtismHost interface {
	// Fetch takes Extism's JSON for a request.
	Fetch(ctx context.Context, request, body []byte) (HTTPResponse, error)
	// Ask answers one of the MCP imports that have a result.
	Ask(ctx context.Context, name string, argument []byte) ([]byte, error)
}

// HTTPResponse is the answer to http_request.
type HTTPResponse struct {
	Status int
	// Headers is a JSON object.
	Headers, Body []byte
}

// Declined is an Extism plugin's error. Message is the guest's own text, and may be empty.
type Declined struct {
	Code    int32
	Message string
}

const (
	exportConstructors = "__wasm_call_ctors"
	exportHaskell      = "hs_init"
)

func extismConvention(spec ExtismSpec) convention {
	spec.Config, spec.Secrets = maps.Clone(spec.Config), maps.Clone(spec.Secrets)
	return convention{
		check:   checkExtism,
		imports: extismImport,
		initializers: func(m *wasm.Module, main bool) ([]string, error) {
			if main && (spec.Command || slices.Equal(extismEntries(m), []string{exportCommand})) {
				return nil, nil
			}
			return extismInitializers(m)
		},
		newSession: func() session { return &extismSession{spec: &spec} },
	}
}

func checkExtism(m *wasm.Module) error {
	if len(extismEntries(m)) == 0 {
		return errors.New("the module exports no function that can be called: one takes no arguments, and returns an i32 or nothing")
	}
	return nil
}

func extismInitializers(m *wasm.Module) ([]string, error) {
	if _, haskell := m.Func(exportHaskell); !haskell {
		return firstOf(m, exportInitialize, exportConstructors)
	}
	names, err := firstOf(m, exportInitialize)
	return append(names, exportHaskell), errors.Join(err, checkExport(m, exportHaskell, wasm.Sig("ii", ""), true))
}

// extismEntries lists the exports that a call may run, without those that toolchains add for their own use.
func extismEntries(m *wasm.Module) (names []string) {
	for _, e := range m.Exports {
		if e.Kind != wasm.KindFunc || e.Name == exportInitialize || strings.HasPrefix(e.Name, "__") || strings.HasPrefix(e.Name, "asyncify_") {
			continue
		}
		if t := m.TypeOf(e); t.Equal(wasm.Sig("", "i")) || t.Equal(wasm.Sig("", "")) {
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	return names
}

// Entries lists, in order, the values of Call.Export that an Extism plugin takes.
func (p *Plugin) Entries() []string { return slices.Clone(p.entries) }

// extismSession is the host's side of an Extism plugin. Only its vars outlast a call.
type extismSession struct {
	spec *ExtismSpec
	// vars' values never change, so clones share them.
	vars     map[string][]byte
	varBytes int64
	extismCall
}

type extismCall struct {
	memory        kernel.Memory
	input, output extent
	complaint     uint64
	response      HTTPResponse // without its body
}

// extent is a range of the kernel's memory.
type extent struct{ offset, length uint64 }

func (s *extismSession) clone() session {
	return &extismSession{spec: s.spec, vars: maps.Clone(s.vars), varBytes: s.varBytes}
}

func (s *extismSession) held() int64 { return s.memory.Size() + s.varBytes }
func (s *extismSession) end()        { s.extismCall = extismCall{} }

func (s *extismSession) print(inv *invocation, stream wasi.Stream, text []byte) error {
	return inv.log(stream, text)
}

func (s *extismSession) enter(inv *invocation) ([]byte, error) {
	export := inv.call.Export
	if _, ok := slices.BinarySearch(inv.plugin.entries, export); !ok {
		return nil, mishap(KindHost, nil, "has no export %.80q that can be called", export)
	}
	offset, err := s.put(inv, inv.call.Request)
	if err != nil {
		return nil, err
	}
	s.input = extent{offset, uint64(len(inv.call.Request))}

	result := []uint64{0}
	err = inv.run(export, result...)
	exit, exited := errors.AsType[wasi.Exit](err)
	inv.exited = exited || export == exportCommand
	complaint, _ := s.memory.Block(s.complaint)
	if err != nil && (!exited || exit != 0) {
		if len(complaint) > 0 {
			_ = inv.log(streamError, complaint) // A PDK may say why before it aborts.
		}
		if exited && export == exportCommand {
			failure := exitError(exit)
			failure.excused = true // A command says no with its status.
			return nil, failure
		}
		return nil, err
	}
	if err := errors.Join(inv.settle(), inv.checkOutput(len(complaint))); err != nil {
		return nil, err
	}
	if code := int32(result[0]); code != 0 && !exited || len(complaint) > 0 {
		inv.declined = &Declined{code, string(complaint)}
		return nil, nil
	}
	output, _ := s.memory.Span(s.output.offset, s.output.length) // checked when it was set
	return append([]byte{}, output...), nil
}

// alloc charges by the length asked for, whether the block is new or used again.
func (s *extismSession) alloc(inv *invocation, length uint64) (uint64, error) {
	offset, err := s.memory.Alloc(length, func(more int64) error { return inv.instance.admit(more, s.memory.Size()+more) })
	if err != nil {
		return 0, err
	}
	return offset, inv.charge(int64(length / bytesPerFuel))
}

// put copies data into a new block.
func (s *extismSession) put(inv *invocation, data []byte) (uint64, error) {
	offset, err := s.alloc(inv, uint64(len(data)))
	if err != nil {
		return 0, err
	}
	block, _ := s.memory.Span(offset, uint64(len(data)))
	copy(block, data)
	return offset, nil
}

// get returns a block, which is valid until the next is made, and charges for reading it.
func (s *extismSession) get(inv *invocation, offset uint64) ([]byte, error) {
	block, ok := s.memory.Block(offset)
	if !ok {
		return nil, badHandle()
	}
	return block, inv.charge(int64(len(block)) / bytesPerFuel)
}

func badHandle() *Error {
	return fault(KindBadPointer, "passed the host a handle or an offset outside Extism's memory")
}

// varCost is what a var takes besides its name and its value.
const varCost = 64

func (s *extismSession) setVar(inv *invocation, name string, value []byte, present bool) error {
	size := s.varBytes
	if old, ok := s.vars[name]; ok {
		size -= int64(varCost + len(name) + len(old))
	}
	if !present {
		delete(s.vars, name)
		s.varBytes = size
		return nil
	}
	size += int64(varCost + len(name) + len(value))
	if limit := inv.plugin.limits.VarBytes; size > int64(limit) {
		return fault(KindVars, "keeps more in its vars than limits.var_bytes (%d)", limit)
	}
	if err := inv.instance.admit(size-s.varBytes, 0); err != nil {
		return err
	}
	if s.vars == nil {
		s.vars = map[string][]byte{}
	}
	s.vars[name], s.varBytes = bytes.Clone(value), size
	return nil
}
