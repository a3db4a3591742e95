package wasm

func (m *Module) parseSection(id byte, r reader) error {
	switch id {
	case secType:
		m.parseTypes(&r)
	case secImport:
		m.parseImports(&r)
	case secFunc:
		for range r.count("functions", maxFuncs) {
			m.funcs = append(m.funcs, r.index("type", len(m.types)))
		}
	case secTable:
		m.tables = r.count("tables", maxTables)
		for range m.tables {
			r.refType()
			m.TableElements += int64(r.limits("table elements", maxTableElements).Min)
		}
	case secMemory:
		if r.count("memories", 1) == 1 {
			m.Memory = new(r.limits("pages of memory", maxPages))
		}
	case secGlobal:
		m.parseGlobals(&r)
	case secExport:
		m.parseExports(&r)
	case secStart:
		m.start, m.HasStart = r.index("function", len(m.funcs)), true
	case secElem:
		m.parseElements(&r)
	case secDataCount:
		if n := r.u32(); n > maxSegments {
			r.fail("%d data segments are declared, and the most is %d", n, maxSegments)
		}
	default:
		return nil
	}
	return r.finish()
}

func (m *Module) parseTypes(r *reader) {
	list := func(what string, limit int) []ValType {
		ts := make([]ValType, r.count(what, limit))
		for i := range ts {
			ts[i] = r.valType()
		}
		return ts
	}
	for range r.count("types", maxTypes) {
		if form := r.byte(); form != 0x60 {
			r.fail("type form 0x%02x is not supported (garbage-collected types are not)", form)
		}
		m.types = append(m.types, FuncType{list("parameters", maxParams), list("results", maxValues)})
	}
}

func (m *Module) parseImports(r *reader) {
	for range r.count("imports", maxImports) {
		module, name := r.name(), r.name()
		switch kind := Kind(r.byte()); {
		case kind > KindGlobal:
			r.fail("import %.80q from %.80q is of an unsupported kind", name, module)
		case kind != KindFunc:
			r.fail("%s %.80q is imported from %.80q, and only functions can be", kind, name, module)
		}
		t := r.index("type", len(m.types))
		if r.err != nil {
			return
		}
		m.funcs = append(m.funcs, t)
		m.Imports = append(m.Imports, Import{module, name, m.types[t]})
	}
}

func (m *Module) parseGlobals(r *reader) {
	for range r.count("globals", maxGlobals) {
		g := global{typ: r.valType()}
		flag := r.byte()
		if flag > 1 {
			r.fail("shared globals are not supported")
		}
		g.mutable, g.init = flag == 1, *r
		m.constExpr(r, nil)
		m.globals = append(m.globals, g)
	}
}

func (m *Module) parseExports(r *reader) {
	sizes := [...]int{KindFunc: len(m.funcs), KindTable: m.tables, KindMemory: 0, KindGlobal: len(m.globals)}
	if m.Memory != nil {
		sizes[KindMemory] = 1
	}
	for range r.count("exports", maxExports) {
		e := Export{Name: r.name(), Kind: Kind(r.byte())}
		if e.Kind > KindGlobal {
			r.fail("export %.80q is of an unsupported kind", e.Name)
			return
		}
		e.Index = r.index(e.Kind.String(), sizes[e.Kind])
		m.Exports = append(m.Exports, e)
	}
}

func (r *reader) limits(what string, most uint32) Limits {
	flags := r.byte()
	switch {
	case flags&2 != 0:
		r.fail("shared memory (threads) is not supported")
	case flags > 1:
		r.fail("64-bit memories and tables are not supported")
	}
	l := Limits{Min: r.u32(), HasMax: flags == 1}
	if l.HasMax {
		l.Max = r.u32()
	}
	if l.Min > most {
		r.fail("%d %s are declared, and the most is %d", l.Min, what, most)
	}
	return l
}

// constExpr copies a constant expression to out, with functions renumbered. It cannot name a
// global, since only imported ones may be named and none can be imported.
func (m *Module) constExpr(r *reader, out []byte) []byte {
	op := r.byte()
	out = append(out, op)
	switch op {
	case opI32Const:
		out = appendSigned(out, r.signed(32))
	case opI64Const:
		out = appendSigned(out, r.signed(64))
	case opF32Const:
		out = append(out, r.bytes(4)...)
	case opF64Const:
		out = append(out, r.bytes(8)...)
	case opRefNull:
		out = append(out, byte(r.refType()))
	case opRefFunc:
		out = appendU32(out, m.renumber(r.index("function", len(m.funcs))))
	case opVector:
		if r.u32() != vecConst {
			r.fail("a vector instruction is not constant")
		}
		out = append(append(out, vecConst), r.bytes(16)...)
	default:
		r.fail("opcode 0x%02x is not supported in a constant expression", op)
	}
	if r.byte() != opEnd {
		r.fail("extended constant expressions are not supported")
	}
	return append(out, opEnd)
}

// renumber makes room for the hooks, which are imported after the module's own imports.
func (m *Module) renumber(function uint32) uint32 {
	if int(function) < len(m.Imports) {
		return function
	}
	return function + hookCount
}

func (m *Module) parseElements(r *reader) {
	n := r.count("element segments", maxSegments)
	out := appendU32(nil, uint32(n))
	for range n {
		const passive, explicit, expressions = 1, 2, 4
		flags := r.index("kind of element segment", 8)
		out = append(out, byte(flags))
		if flags&passive == 0 {
			if flags&explicit != 0 {
				out = appendU32(out, r.index("table", m.tables))
			}
			out = m.constExpr(r, out)
		}
		if flags&(passive|explicit) != 0 {
			if flags&expressions != 0 {
				out = append(out, byte(r.refType()))
			} else {
				out = append(out, byte(r.index("element kind", 1)))
			}
		}
		items := r.count("elements", maxTableElements-int(m.SegmentElements))
		m.SegmentElements += int64(items)
		out = appendU32(out, uint32(items))
		for range items {
			if flags&expressions != 0 {
				out = m.constExpr(r, out)
			} else {
				out = appendU32(out, m.renumber(r.index("function", len(m.funcs))))
			}
		}
	}
	m.elements = out
}
