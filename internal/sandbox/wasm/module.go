// Package wasm reads WebAssembly 2.0 binaries and instruments them, so that any engine can meter,
// stop and reset the result. It refuses whatever it does not know.
package wasm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Bounds on what a module may declare. Most are those of the WebAssembly JavaScript API, which
// toolchains already keep to.
const (
	maxTypes         = 100_000
	maxFuncs         = 500_000
	maxImports       = 10_000
	maxExports       = 100_000
	maxGlobals       = 100_000
	maxSegments      = 100_000
	maxTables        = 100
	maxTableElements = 10_000_000
	maxParams        = 1000
	maxName          = 100_000
	maxBodyBytes     = 7_654_321
	maxLocals        = 50_000
	maxTotalLocals   = 10_000_000
	maxNesting       = 100_000
	maxPages         = 65536
	// maxSlots keeps the saved globals within one function's parameters.
	maxSlots = 990

	// The rest keep what a compiler does, and what one instruction does, in proportion to the code's size.
	// maxValues bounds the results of a function, and the values that a block takes or gives.
	maxValues = 32
	// valuesPerByte bounds the values that a function's calls, blocks and branches move, for each byte of its body.
	valuesPerByte = 4
	// maxLocalBlocks bounds a function's locals times its blocks, since a compiler tracks each local through each block.
	maxLocalBlocks = 16 << 20
)

// PageSize is the size of a page of guest memory.
const PageSize = 64 << 10

const header = "\x00asm\x01\x00\x00\x00"

const (
	secCustom = iota
	secType
	secImport
	secFunc
	secTable
	secMemory
	secGlobal
	secExport
	secStart
	secElem
	secCode
	secData
	secDataCount
)

const sectionOrder = "\x01\x02\x03\x04\x05\x06\x07\x08\x09\x0c\x0a\x0b"

// ValType is a value's type, as encoded.
type ValType byte

// The value types.
const (
	I32       ValType = 0x7f
	I64       ValType = 0x7e
	F32       ValType = 0x7d
	F64       ValType = 0x7c
	V128      ValType = 0x7b
	FuncRef   ValType = 0x70
	ExternRef ValType = 0x6f
)

// String returns the type's name in the text format, or "" if it has none.
func (t ValType) String() string {
	switch t {
	case I32:
		return "i32"
	case I64:
		return "i64"
	case F32:
		return "f32"
	case F64:
		return "f64"
	case V128:
		return "v128"
	case FuncRef:
		return "funcref"
	case ExternRef:
		return "externref"
	}
	return ""
}

func (t ValType) isRef() bool { return t == FuncRef || t == ExternRef }

// FuncType is a function's signature.
type FuncType struct{ Params, Results []ValType }

// Sig makes a signature from letters: i for i32, I for i64, f for f32 and F for f64.
func Sig(params, results string) FuncType {
	types := func(letters string) (ts []ValType) {
		for _, c := range letters {
			ts = append(ts, []ValType{I32, I64, F32, F64}[strings.IndexRune("iIfF", c)])
		}
		return ts
	}
	return FuncType{types(params), types(results)}
}

// Equal reports whether two signatures are the same.
func (t FuncType) Equal(u FuncType) bool {
	return slices.Equal(t.Params, u.Params) && slices.Equal(t.Results, u.Results)
}

func (t FuncType) String() string {
	list := func(ts []ValType) string {
		names := make([]string, len(ts))
		for i, t := range ts {
			names[i] = t.String()
		}
		return strings.Join(names, ", ")
	}
	switch len(t.Results) {
	case 0:
		return "(" + list(t.Params) + ")"
	case 1:
		return "(" + list(t.Params) + ") -> " + list(t.Results)
	}
	return "(" + list(t.Params) + ") -> (" + list(t.Results) + ")"
}

// Kind is what an export names.
type Kind byte

// The kinds of export.
const (
	KindFunc Kind = iota
	KindTable
	KindMemory
	KindGlobal
)

func (k Kind) String() string { return [...]string{"func", "table", "memory", "global"}[k] }

// Import is an imported function. Nothing else may be imported.
type Import struct {
	Module, Name string
	Type         FuncType
}

// Export is an exported item.
type Export struct {
	Name  string
	Kind  Kind
	Index uint32
}

// Limits is the declared size of a memory in pages, or of a table in elements.
type Limits struct {
	Min, Max uint32
	HasMax   bool
}

type global struct {
	typ     ValType
	mutable bool
	init    reader
}

// Module is a parsed binary. It refers to the bytes it was parsed from.
type Module struct {
	Imports []Import
	Exports []Export
	Memory  *Limits // nil if there is none
	// TableElements is the initial size of all tables together.
	TableElements int64
	// SegmentElements is the size of all element segments together, which each instance holds too.
	SegmentElements int64
	HasStart        bool

	types    []FuncType
	funcs    []uint32 // each function's type, imports first
	tables   int
	globals  []global
	start    uint32
	elements []byte // the section, with functions renumbered
	sections [secDataCount + 1]reader
}

// Func returns the signature of an exported function.
func (m *Module) Func(name string) (FuncType, bool) {
	for _, e := range m.Exports {
		if e.Name == name && e.Kind == KindFunc {
			return m.TypeOf(e), true
		}
	}
	return FuncType{}, false
}

// TypeOf returns the signature of an export that is a function.
func (m *Module) TypeOf(e Export) FuncType { return m.types[m.funcs[e.Index]] }

// Bare returns the module without its custom sections. They have no bearing on what it does, and
// engines allocate by the counts in them.
func (m *Module) Bare() []byte {
	out := []byte(header)
	for _, id := range []byte(sectionOrder) {
		if s := m.sections[id].buf; s != nil {
			out = appendSized(append(out, id), s)
		}
	}
	return out
}

// Parse reads a module's declarations. Code and data are left to Instrument.
func Parse(bin []byte) (*Module, error) {
	if err := checkHeader(bin); err != nil {
		return nil, err
	}
	m := &Module{}
	r := reader{buf: bin, pos: len(header)}
	for last := -1; r.left() > 0; {
		id, s := r.byte(), r.sized()
		rank := strings.IndexByte(sectionOrder, id)
		switch {
		case r.err != nil, id == secCustom:
		case id == secDataCount+1:
			r.fail("exception handling is not supported")
		case rank < 0:
			r.fail("section %d is unknown", id)
		case rank <= last:
			r.fail("section %d is repeated or out of order", id)
		default:
			last, m.sections[id] = rank, s
			if err := m.parseSection(id, s); err != nil {
				return nil, err
			}
		}
	}
	if r.err != nil {
		return nil, r.err
	}
	if len(m.funcs) > len(m.Imports) && m.sections[secCode].buf == nil {
		return nil, errors.New("the module is truncated: its functions have no code")
	}
	return m, nil
}

func checkHeader(bin []byte) error {
	switch {
	case len(bin) == 0:
		return errors.New("the file is empty, not a WebAssembly module")
	case bytes.HasPrefix(bin, []byte(header)):
		return nil
	case len(bin) < len(header) && bytes.HasPrefix(bin, []byte(header[:min(4, len(bin))])):
		return errors.New("the module is truncated inside its header")
	case bytes.HasPrefix(bin, []byte(header[:4])) && bin[6] == 1 && bin[7] == 0:
		return errors.New("this is a WebAssembly component (the component model, as WASI 0.2 and later use), " +
			"and only core modules run here: build for wasm32-wasip1 instead")
	case bytes.HasPrefix(bin, []byte(header[:4])):
		return fmt.Errorf("WebAssembly binary version %d is not supported", binary.LittleEndian.Uint32(bin[4:]))
	}
	// Dropping NULs and byte-order marks is enough to recognise text in UTF-8 or UTF-16.
	text := bytes.ReplaceAll(bin[:min(len(bin), 1024)], []byte{0}, nil)
	for len(text) > 0 && strings.IndexByte("\xef\xbb\xbf\xff\xfe \t\r\n", text[0]) >= 0 {
		text = text[1:]
	}
	for _, opening := range []string{"(module", "(component", "(;", ";;"} {
		if bytes.HasPrefix(text, []byte(opening)) {
			return errors.New("this is WebAssembly text (WAT): assemble it first, with wat2wasm for example")
		}
	}
	if bytes.HasPrefix(text, []byte("version https://git-lfs")) {
		return errors.New("this is a Git LFS pointer, not a WebAssembly module: run `git lfs pull`")
	}
	return fmt.Errorf("not a WebAssembly module: it starts with %+q", bin[:min(len(bin), 8)])
}
