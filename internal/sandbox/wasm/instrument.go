package wasm

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Version names what Instrument emits, for caches of its output. A test fails when the output
// changes and this does not.
const Version = "f7ad5b71f890c423"

// ImportModule is where an instrumented module's imports all come from, each named by its index.
const ImportModule = "host"

// The hooks, which an instrumented module imports after its own imports.
const (
	// HookRefuel, (i64) -> i64, takes the fuel counter when it has dropped below zero, and returns the next slice.
	HookRefuel = iota
	// HookGrow, (i32) -> i32, does the work of memory.grow.
	HookGrow
	// HookAlter, (i32), precedes any change to state that ExportRestore cannot put back: a table, a
	// segment or a global that holds a reference. Its argument is how many elements a table is to gain.
	HookAlter
	hookCount
)

// The exports that an instrumented module gains.
const (
	exportPrefix = "lamina:"
	// ExportFuel is the fuel counter, an i64 global.
	ExportFuel = exportPrefix + "fuel"
	// ExportMemory is the memory, whether or not the module exported it.
	ExportMemory = exportPrefix + "memory"
	// ExportStart is the start function, which no longer runs on instantiation.
	ExportStart = exportPrefix + "start"
	// ExportSave returns Slots values of type i64 that hold the mutable globals and the memory's size.
	ExportSave = exportPrefix + "save"
	// ExportRestore takes what ExportSave returned.
	ExportRestore = exportPrefix + "restore"
)

// HostTypes returns the signatures of the instrumented module's imports: its own, then the hooks.
func (m *Module) HostTypes() []FuncType {
	types := make([]FuncType, 0, len(m.Imports)+hookCount)
	for _, im := range m.Imports {
		types = append(types, im.Type)
	}
	return append(types, Sig("I", "I"), Sig("i", "i"), Sig("i", ""))
}

// Slots is the number of values that ExportSave returns.
func (m *Module) Slots() int {
	n := 1
	for _, g := range m.globals {
		switch {
		case !g.mutable || g.typ.isRef():
		case g.typ == V128:
			n += 2
		default:
			n++
		}
	}
	return n
}

// instrumenter holds what is added to a module. Additions go at the end of each index space, and
// every index in the original is checked against the original's size, so that none can reach them.
type instrumenter struct {
	*Module
	newTypes  []FuncType
	typeIndex map[string]uint32
	// refs are the functions that code takes references to, each held in a global of its own,
	// because wazero keeps an allocation for every ref.func that it runs.
	refs        []uint32
	refIndex    map[uint32]uint32
	totalLocals int
	tuning      Tuning
}

func (in *instrumenter) fuelGlobal() uint32  { return uint32(len(in.globals)) }
func (in *instrumenter) pagesGlobal() uint32 { return uint32(len(in.globals)) + 1 }
func (in *instrumenter) hook(h int) uint32   { return uint32(len(in.Imports) + h) }
func (in *instrumenter) helper(h int) uint32 { return uint32(len(in.funcs) + hookCount + h) }

// parkingGlobal holds a local of type F32 or F64 while the guest refuels.
func (in *instrumenter) parkingGlobal(t ValType, place int) uint32 {
	if t == F64 {
		place += parkingPlaces
	}
	return in.pagesGlobal() + 1 + uint32(place)
}

func (in *instrumenter) refGlobal(function uint32) uint32 {
	i, ok := in.refIndex[function]
	if !ok {
		i = in.pagesGlobal() + 1 + 2*parkingPlaces + uint32(len(in.refs))
		in.refs, in.refIndex[function] = append(in.refs, function), i
	}
	return i
}

func (in *instrumenter) addType(t FuncType) uint32 {
	key := t.String()
	i, ok := in.typeIndex[key]
	if !ok {
		i = uint32(len(in.types) + len(in.newTypes))
		in.newTypes, in.typeIndex[key] = append(in.newTypes, t), i
	}
	return i
}

// Tuning holds choices that change only speed, for better or worse by engine.
type Tuning struct {
	// DirectJumps makes a forward goto that is written as a turn of a loop a plain branch, even beside a loop that makes no call.
	DirectJumps bool
	// ParkFloats moves a loop's floating-point locals to globals while it refuels.
	ParkFloats bool
}

// Instrument returns a module that computes what m does, but charges fuel as it goes, and leaves
// growth and resetting to the host. It checks structure and indices but not types: have an engine
// validate Bare, once Instrument has shown that its counts are within bounds.
func (m *Module) Instrument(tuning Tuning) ([]byte, error) {
	if m.Slots() > maxSlots {
		return nil, fmt.Errorf("the module has too many mutable globals: the most is %d", maxSlots-1)
	}
	in := &instrumenter{Module: m, tuning: tuning, typeIndex: map[string]uint32{}, refIndex: map[uint32]uint32{}}
	var out [secDataCount + 1][]byte
	var err error
	if out[secData], err = m.dataSection(); err != nil {
		return nil, err
	}
	if out[secExport], err = in.exportSection(); err != nil {
		return nil, err
	}
	helpers := in.helpers()
	if out[secCode], err = in.codeSection(helpers); err != nil {
		return nil, err
	}
	out[secImport], out[secFunc], out[secGlobal] = in.importSection(), in.funcSection(helpers), in.globalSection()
	out[secType], out[secElem] = in.typeSection(), m.elements
	// The host enforces the declared maximum. A module with no memory gets an empty one that it cannot name.
	out[secMemory] = appendU32([]byte{1, 0}, in.minPages())
	out[secTable], out[secDataCount] = m.sections[secTable].buf, m.sections[secDataCount].buf
	bin := append(make([]byte, 0, len(out[secCode])+len(out[secData])+1<<16), header...)
	for _, id := range []byte(sectionOrder) {
		if out[id] != nil {
			bin = appendSized(append(bin, id), out[id])
		}
	}
	return bin, nil
}

func (in *instrumenter) minPages() uint32 {
	if in.Memory == nil {
		return 0
	}
	return in.Memory.Min
}

func (in *instrumenter) typeSection() []byte {
	types := slices.Concat(in.types, in.newTypes)
	out := appendU32(nil, uint32(len(types)))
	for _, t := range types {
		out = append(out, 0x60)
		for _, list := range [][]ValType{t.Params, t.Results} {
			out = appendU32(out, uint32(len(list)))
			for _, v := range list {
				out = append(out, byte(v))
			}
		}
	}
	return out
}

func (in *instrumenter) importSection() []byte {
	types := in.HostTypes()
	out := appendU32(nil, uint32(len(types)))
	for i, t := range types {
		out = append(appendSized(appendSized(out, ImportModule), strconv.Itoa(i)), byte(KindFunc))
		if i < len(in.Imports) {
			out = appendU32(out, in.funcs[i])
		} else {
			out = appendU32(out, in.addType(t))
		}
	}
	return out
}

func (in *instrumenter) funcSection(helpers []helper) []byte {
	own := in.funcs[len(in.Imports):]
	out := appendU32(nil, uint32(len(own)+len(helpers)))
	for _, t := range own {
		out = appendU32(out, t)
	}
	for _, h := range helpers {
		out = appendU32(out, in.addType(h.typ))
	}
	return out
}

func (in *instrumenter) globalSection() []byte {
	out := appendU32(nil, uint32(len(in.globals)+2+2*parkingPlaces+len(in.refs)))
	for _, g := range in.globals {
		out = append(out, byte(g.typ), 0)
		if g.mutable {
			out[len(out)-1] = 1
		}
		out = in.constExpr(&g.init, out)
	}
	out = append(out, byte(I64), 1, opI64Const, 0, opEnd)
	out = append(appendSigned(append(out, byte(I32), 1, opI32Const), int64(in.minPages())), opEnd)
	out = append(out, slices.Repeat([]byte{byte(F32), 1, opF32Const, 0, 0, 0, 0, opEnd}, parkingPlaces)...)
	out = append(out, slices.Repeat([]byte{byte(F64), 1, opF64Const, 0, 0, 0, 0, 0, 0, 0, 0, opEnd}, parkingPlaces)...)
	for _, f := range in.refs {
		out = append(appendU32(append(out, byte(FuncRef), 0, opRefFunc), in.renumber(f)), opEnd)
	}
	return out
}

func (in *instrumenter) exportSection() ([]byte, error) {
	exports := []Export{
		{ExportFuel, KindGlobal, in.fuelGlobal()},
		{ExportMemory, KindMemory, 0},
		{ExportSave, KindFunc, in.helper(helpSave)},
		{ExportRestore, KindFunc, in.helper(helpRestore)},
	}
	if in.HasStart {
		exports = append(exports, Export{ExportStart, KindFunc, in.renumber(in.start)})
	}
	for _, e := range in.Exports {
		if strings.HasPrefix(e.Name, exportPrefix) {
			return nil, fmt.Errorf("export %.80q: names that start with %q are the host's", e.Name, exportPrefix)
		}
		if e.Kind == KindFunc {
			exports = append(exports, Export{e.Name, e.Kind, in.renumber(e.Index)})
		}
	}
	out := appendU32(nil, uint32(len(exports)))
	for _, e := range exports {
		out = appendU32(append(appendSized(out, e.Name), byte(e.Kind)), e.Index)
	}
	return out, nil
}

func (in *instrumenter) codeSection(helpers []helper) ([]byte, error) {
	r := in.sections[secCode]
	own := in.funcs[len(in.Imports):]
	if r.buf != nil {
		if n := r.count("function bodies", maxFuncs); n != len(own) {
			r.fail("%d functions have %d bodies", len(own), n)
		}
	}
	out := appendU32(make([]byte, 0, len(r.buf)*9/8), uint32(len(own)+len(helpers)))
	f := &function{instrumenter: in}
	for i, t := range own {
		body, err := f.rewrite(r.sized(), in.types[t])
		if err != nil {
			return nil, fmt.Errorf("function %d, %w", len(in.Imports)+i, err)
		}
		out = appendSized(out, body)
	}
	for _, h := range helpers {
		out = appendSized(out, h.body.op(opEnd))
	}
	return out, r.finish()
}
