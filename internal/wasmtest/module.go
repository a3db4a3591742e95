package wasmtest

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
)

// Module is a hand-made module. A mistake in one is the test's own, and panics.
//
// A signature is written "params:results" with i, I, f and F for i32, i64, f32 and f64, v for v128
// and r for funcref. Assemble describes instructions.
type Module struct {
	Imports []Import
	Funcs   []Func
	Globals []Global
	// Pages is the size of the memory, exported as "memory"; 0 for none. MaxPages is 0 for no maximum.
	Pages, MaxPages uint32
	// Table is the size of a funcref table, 0 for none. Elems names the functions at its start.
	Table uint32
	Elems []string
	// Data is placed at address 0. Passive is data segment 0.
	Data, Passive string
	Start         string
}

// Import is an imported function, which code calls as $Name.
type Import struct{ Module, Name, Sig string }

// Func is a function, which code calls as $Name. It is exported under that name unless Hidden.
type Func struct {
	Name, Sig, Locals, Body string
	Hidden                  bool
}

// Global is a mutable global that is not exported. Init is a constant instruction.
type Global struct{ Type, Init string }

// Plugin returns a module for host ABI version 1 with one page of memory, whose handler is body.
// Local 0 is the request's length, and locals 1 and 2 are spare i32s.
func Plugin(body string) Module {
	return Module{
		Imports: []Import{{"lamina:v1", "read", "ii:i"}, {"lamina:v1", "call", "ii:i"}, {"lamina:v1", "reply", "ii:"}},
		Funcs:   []Func{{Name: "lamina_v1_handle", Sig: "i:", Locals: "ii", Body: body}},
		Pages:   1,
	}
}

// Replying returns a plugin that answers every request with the same frame.
func Replying(frame string) Module {
	m := Plugin(fmt.Sprintf("i32.const 0 i32.const %d call $reply", len(frame)))
	m.Data, m.Pages = frame, uint32(len(frame)>>16+1)
	return m
}

// With returns m with more functions.
func (m Module) With(funcs ...Func) Module {
	m.Funcs = slices.Concat(m.Funcs, funcs)
	return m
}

// WASI returns m with one more import, from WASI preview 1.
func (m Module) WASI(name, sig string) Module {
	m.Imports = append(slices.Clip(m.Imports), Import{"wasi_snapshot_preview1", name, sig})
	return m
}

// Bytes encodes the module. Function i, counting imports first, has type i.
func (m Module) Bytes() []byte {
	var sections [13][][]byte
	add := func(id int, parts ...[]byte) { sections[id] = append(sections[id], slices.Concat(parts...)) }
	var names []string
	declare := func(name, sig string) []byte {
		params, results, _ := strings.Cut(sig, ":")
		add(1, []byte{0x60}, sized(valTypes(params)), sized(valTypes(results)))
		names = append(names, name)
		return uleb(len(names) - 1)
	}
	for _, im := range m.Imports {
		add(2, sized([]byte(im.Module)), sized([]byte(im.Name)), []byte{0}, declare(im.Name, im.Sig))
	}
	for _, f := range m.Funcs {
		index := declare(f.Name, f.Sig)
		add(3, index)
		if !f.Hidden {
			add(7, sized([]byte(f.Name)), []byte{0}, index)
		}
	}
	expr := func(text string) []byte { return Assemble(text+" end", names...) }
	for _, f := range m.Funcs {
		var locals [][]byte
		for _, t := range valTypes(f.Locals) {
			locals = append(locals, []byte{1, t})
		}
		add(10, sized(append(vector(locals), expr(f.Body)...)))
	}
	for _, g := range m.Globals {
		add(6, valTypes(g.Type), []byte{1}, expr(g.Init))
	}
	if m.Table > 0 {
		add(4, []byte{0x70, 0}, uleb(m.Table))
		var items [][]byte
		for _, name := range m.Elems {
			items = append(items, Assemble("$"+name, names...))
		}
		add(9, []byte{0}, expr("i32.const 0"), vector(items))
	}
	if m.Pages > 0 {
		limits := append([]byte{0}, uleb(m.Pages)...)
		if m.MaxPages > 0 {
			limits = slices.Concat([]byte{1}, uleb(m.Pages), uleb(m.MaxPages))
		}
		add(5, limits)
		add(7, sized([]byte("memory")), []byte{2, 0})
		add(11, []byte{1}, sized([]byte(m.Passive)))
		add(11, []byte{0}, expr("i32.const 0"), sized([]byte(m.Data)))
	}
	out := []byte("\x00asm\x01\x00\x00\x00")
	for _, id := range []byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 10, 11} {
		switch {
		case id == 8 && m.Start != "":
			out = append(append(out, id), sized(Assemble("$"+m.Start, names...))...)
		case id == 12 && m.Pages > 0:
			out = append(out, id, 1, 2)
		case sections[id] != nil:
			out = append(append(out, id), sized(vector(sections[id]))...)
		}
	}
	return out
}

func valTypes(letters string) []byte {
	types := make([]byte, len(letters))
	for i, c := range letters {
		types[i] = "\x7f\x7e\x7d\x7c\x7b\x70"[strings.IndexRune("iIfFvr", c)]
	}
	return types
}

func uleb[T int | uint32 | int64](v T) []byte { return binary.AppendUvarint(nil, uint64(v)) }
func sized(b []byte) []byte                   { return append(uleb(len(b)), b...) }
func vector(items [][]byte) []byte            { return append(uleb(len(items)), slices.Concat(items...)...) }
