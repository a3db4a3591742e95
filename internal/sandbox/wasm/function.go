package wasm

const (
	// A function longer than this is charged on the way out too. Fuel is paid in advance, so a deep
	// recursion could otherwise unwind through a long tail in each frame with no check at all.
	longFunctionBytes = 2048
	exitCostDivisor   = 32
	// A function that goes straight into a loop this many times dearer than the rest of it is charged
	// by that loop alone. Nearly every function that Go compiles has this shape.
	foldRatio = 4
)

// region is a function or a loop, without the loops inside it. Each pass through a region pays in
// advance for the longest path through it.
type region struct {
	path    int // instructions on the longest path from the head to here
	longest int
	costAt  int // where in the output a loop's cost goes
}

// frame is an open block, loop or if.
type frame struct {
	op     byte
	region int // the region that goes on after its end
	join   int // the longest path that reaches its end by a branch
	entry  int // for an if, the path that reaches its condition
}

// function rewrites one body after another, reusing its buffers. Every immediate is written
// afresh in its shortest form, so that no engine can read an instruction differently.
type function struct {
	*instrumenter
	r       reader
	out     code
	body    code
	frames  []frame
	regions []region
	locals  int
	long    bool
	// straight holds until the first branch or call. opening is a loop reached while it held.
	straight bool
	opening  region
}

func (f *function) rewrite(t FuncType) ([]byte, error) {
	r := &f.r
	if len(r.buf) > maxBodyBytes {
		r.fail("the body is %d bytes, and the most is %d", len(r.buf), maxBodyBytes)
	}
	f.long, f.straight, f.opening = len(r.buf) > longFunctionBytes, true, region{}
	f.out, f.frames, f.regions = f.out[:0], append(f.frames[:0], frame{op: opBlock}), append(f.regions[:0], region{})
	f.declareLocals(len(t.Params))
	for len(f.frames) > 0 && r.err == nil {
		f.instruction()
	}
	if err := r.finish(); err != nil {
		return nil, err
	}
	entryCost := f.regions[0].longest + (f.locals+len(t.Results))/8
	if f.opening.costAt > 0 && entryCost*foldRatio <= f.opening.longest {
		f.setCost(f.opening.costAt, f.opening.longest+entryCost)
	} else {
		f.body = f.charge(f.body, entryCost)
	}
	if !f.long {
		f.body = append(f.body, f.out...)
		return f.body, nil
	}
	// The wrapping block takes the place of the function's own label.
	f.body = appendSigned(f.body.op(opBlock), int64(f.addType(FuncType{Results: t.Results})))
	f.body = f.charge(append(f.body, f.out...), len(r.buf)/exitCostDivisor).op(opEnd)
	return f.body, nil
}

func (f *function) declareLocals(params int) {
	r := &f.r
	groups := r.count("groups of locals", maxLocals)
	f.body = appendU32(f.body[:0], uint32(groups))
	total := uint64(params)
	for range groups {
		n := r.u32()
		total += uint64(n)
		f.body = append(appendU32(f.body, n), byte(r.valType()))
	}
	f.totalLocals += total
	switch {
	case total > maxLocals:
		r.fail("%d locals are declared, and the most is %d", total, maxLocals)
	case f.totalLocals > maxTotalLocals:
		r.fail("the module declares more than %d locals in all", maxTotalLocals)
	default:
		f.locals = int(total)
	}
}

func (f *function) here() *region { return &f.regions[len(f.regions)-1] }

func (f *function) instruction() {
	r, here := &f.r, f.here()
	op := r.byte()
	if op != opBlock && op != opEnd {
		here.path++
		here.longest = max(here.longest, here.path)
	}
	switch {
	case op >= opFirstNumeric && op <= opLastNumeric, op == opNop, op == opDrop, op == opSelect, op == opRefIsNull:
		f.out = f.out.op(op)
	case op <= opCallIndirect:
		f.control(op)
		f.straight = f.straight && op == opBlock
	case op >= opLocalGet && op <= opLocalTee:
		f.out = f.out.with(op, r.index("local", f.locals))
	case op >= opI32Load && op <= opLastStore:
		f.out = f.out.op(op)
		f.memArg()
	case op == opI32Const:
		f.out = f.out.i32(int32(r.signed(32)))
	case op == opI64Const:
		f.out = f.out.i64(r.signed(64))
	case op == opF32Const:
		f.out = f.out.op(op).op(r.bytes(4)...)
	case op == opF64Const:
		f.out = f.out.op(op).op(r.bytes(8)...)
	case op == opMisc:
		f.misc(r.u32())
	case op == opVector:
		f.vector(r.u32())
	default:
		f.state(op)
	}
}

func (f *function) control(op byte) {
	r, here := &f.r, f.here()
	switch op {
	case opBlock, opLoop, opIf:
		f.open(op)
	case opElse:
		top := &f.frames[len(f.frames)-1]
		if top.op != opIf {
			r.fail("else has no if")
		}
		top.op, top.join, here.path = opElse, max(top.join, here.path), top.entry
		f.out = f.out.op(op)
	case opEnd:
		f.end()
	case opBrIf:
		f.out = f.out.with(op, f.label())
	case opBr:
		f.out = f.out.with(op, f.label())
		here.path = 0
	case opBrTable:
		n := r.count("branch targets", maxBodyBytes)
		f.out = f.out.with(op, uint32(n))
		for range n + 1 {
			f.out = appendU32(f.out, f.label())
		}
		here.path = 0
	case opReturn, opUnreachable:
		if op == opReturn && f.long {
			f.out = f.out.with(opBr, uint32(len(f.frames)-1))
		} else {
			f.out = f.out.op(op)
		}
		here.path = 0
	case opCall:
		f.out = f.out.with(op, f.renumber(r.index("function", len(f.funcs))))
	case opCallIndirect:
		f.out = f.out.with(op, r.index("type", len(f.types)))
		f.out = appendU32(f.out, r.index("table", f.tables))
	default:
		f.unsupported(op)
	}
}

func (f *function) unsupported(op byte) {
	f.r.fail("opcode 0x%02x (%s) is not supported", op, proposalOf(op))
}

func (f *function) open(op byte) {
	r := &f.r
	t := r.signed(33)
	inline := t < 0 && t >= -64 && (t == -64 || ValType(t&0x7f).String() != "")
	if !inline && (t < 0 || t >= int64(len(f.types))) {
		r.fail("there is no block type %d", t)
	}
	if len(f.frames) > maxNesting {
		r.fail("blocks are nested more than %d deep", maxNesting)
	}
	f.out = appendSigned(f.out.op(op), t)
	f.frames = append(f.frames, frame{op: op, region: len(f.regions) - 1, entry: f.here().path})
	if op != opLoop {
		return
	}
	f.out = f.out.with(opGlobalGet, f.fuelGlobal()).op(opI64Const)
	loop := region{costAt: len(f.out)}
	f.out = f.spend(f.out.op(0, 0, 0, 0))
	f.regions = append(f.regions, loop)
	if f.straight {
		f.opening = loop
	}
}

func (f *function) end() {
	top, here := f.frames[len(f.frames)-1], f.here()
	f.frames = f.frames[:len(f.frames)-1]
	f.out = f.out.op(opEnd)
	if top.op != opLoop {
		here.path = max(here.path, top.join)
		if top.op == opIf {
			here.path = max(here.path, top.entry)
		}
		if len(f.frames) == 0 {
			here.longest = max(here.longest, 1)
		}
		return
	}
	f.setCost(here.costAt, max(here.longest, 1))
	if here.costAt == f.opening.costAt {
		f.opening = *here
	}
	f.regions = f.regions[:len(f.regions)-1]
}

// setCost fills in a loop's cost, padded to the four bytes left for it. A body is too short to overflow them.
func (f *function) setCost(at, cost int) {
	copy(f.out[at:], []byte{byte(cost) | 0x80, byte(cost>>7) | 0x80, byte(cost>>14) | 0x80, byte(cost >> 21)})
}

func (f *function) label() uint32 {
	depth := f.r.index("label", len(f.frames))
	target := &f.frames[len(f.frames)-1-int(depth)]
	target.join = max(target.join, f.regions[target.region].path)
	return depth
}

// state handles the instructions on globals, tables, references and the memory's size.
func (f *function) state(op byte) {
	r := &f.r
	switch op {
	case opGlobalGet, opGlobalSet:
		g := r.index("global", len(f.globals))
		if r.err == nil && op == opGlobalSet && f.globals[g].typ.isRef() {
			f.out = f.alter(f.out)
		}
		f.out = f.out.with(op, g)
	case opTableGet:
		f.out = f.out.with(op, r.index("table", f.tables))
	case opTableSet:
		f.out = f.alter(f.out).with(op, r.index("table", f.tables))
	case opMemorySize:
		f.memoryIndex()
		f.out = f.out.with(opGlobalGet, f.pagesGlobal())
	case opMemoryGrow:
		f.memoryIndex()
		f.callHelper(helpGrow)
	case opSelectTyped:
		if r.u32() != 1 {
			r.fail("select takes one type")
		}
		f.out = f.out.op(op, 1, byte(r.valType()))
	case opRefNull:
		f.out = f.out.op(op, byte(r.refType()))
	case opRefFunc:
		f.out = f.out.with(opGlobalGet, f.refGlobal(r.index("function", len(f.funcs))))
	default:
		f.unsupported(op)
	}
}

func (f *function) callHelper(h int) { f.out = f.out.with(opCall, f.helper(h)) }

func (f *function) needMemory() {
	if f.Memory == nil {
		f.r.fail("there is no memory")
	}
}

func (f *function) memoryIndex() {
	f.needMemory()
	f.r.index("memory", 1)
}

func (f *function) memArg() {
	f.needMemory()
	f.out = appendU32(f.out, f.r.index("alignment", 5))
	f.out = appendU32(f.out, f.r.u32())
}

func (f *function) misc(op uint32) {
	r := &f.r
	switch op {
	case miscMemoryCopy:
		f.memoryIndex()
		f.memoryIndex()
		f.callHelper(helpCopy)
	case miscMemoryFill:
		f.memoryIndex()
		f.callHelper(helpFill)
	case miscMemoryInit:
		f.callHelper(helpInit)
		f.out = append(appendU32(f.out.with(opMisc, op), r.u32()), 0)
		f.memoryIndex()
	case miscDataDrop, miscElemDrop:
		f.out = appendU32(f.alter(f.out).with(opMisc, op), r.u32())
	case miscTableInit, miscTableCopy:
		f.callHelper(helpTableBulk)
		f.out = appendU32(f.out.with(opMisc, op), r.u32())
		f.out = appendU32(f.out, r.index("table", f.tables))
	case miscTableGrow, miscTableSize, miscTableFill:
		if op == miscTableGrow {
			f.callHelper(helpTableGrow)
		}
		if op == miscTableFill {
			f.callHelper(helpTableBulk)
		}
		f.out = appendU32(f.out.with(opMisc, op), r.index("table", f.tables))
	default:
		if op > miscLastTruncSat {
			r.fail("opcode 0xfc %d (unknown) is not supported", op)
		}
		f.out = f.out.with(opMisc, op)
	}
}

func (f *function) vector(op uint32) {
	r := &f.r
	f.out = f.out.with(opVector, op)
	switch {
	case !knownVector(op):
		r.fail("opcode 0xfd %d (relaxed SIMD, or unknown) is not supported", op)
	case op < vecConst, op == vecLoad32Zero, op == vecLoad64Zero:
		f.memArg()
	case op == vecConst, op == vecShuffle:
		f.out = f.out.op(r.bytes(16)...)
	case op >= vecFirstLane && op <= vecLastLane:
		f.out = f.out.op(r.byte())
	case op >= vecFirstMemLane && op <= vecLastMemLane:
		f.memArg()
		f.out = f.out.op(r.byte())
	}
}
