package wasm

import (
	"fmt"
	"slices"
)

const (
	// A function longer than this is charged on the way out too. Fuel is paid in advance, so a deep
	// recursion could otherwise unwind through a long tail in each frame with no check at all.
	longFunctionBytes = 2048
	exitCostDivisor   = 32
	// parkingPlaces is how many registers there are for floats, and floatLookback how many writes back a turn looks for them.
	parkingPlaces = 16
	floatLookback = 256
)

// function rewrites one body after another, reusing its buffers. Every immediate is written
// afresh in its shortest form, so that no engine can read an instruction differently.
type function struct {
	*instrumenter
	r          reader
	out        code
	body       code
	locals     int
	localTypes []ValType
	// wrapped puts the body in a block, which takes the place of the function's own label, so that
	// every way out passes the code after it.
	wrapped bool
	// inLocal keeps the fuel counter in one more local, after the function's own.
	inLocal bool
	// direct sends a dispatcher's forward jumps straight to where they land.
	direct bool
	flow
}

func (f *function) rewrite(body reader, t FuncType) ([]byte, error) {
	if len(body.buf) > maxBodyBytes {
		body.fail("the body is %d bytes, and the most is %d", len(body.buf), maxBodyBytes)
	}
	f.inLocal, f.direct = false, f.tuning.DirectJumps
	if err := f.pass(body, t); err != nil {
		return nil, err
	}
	if f.moved > valuesPerByte*len(body.buf)+2*maxParams {
		return nil, fmt.Errorf("its calls and branches move %d values, and the most is %d for each byte of its body", f.moved, valuesPerByte)
	}
	if int64(f.locals)*int64(f.splits) > maxLocalBlocks {
		return nil, fmt.Errorf("it has %d locals and %d blocks, and the most that they may come to when multiplied is %d; build it optimised", f.locals, f.splits, maxLocalBlocks)
	}
	if f.totalLocals += f.locals; f.totalLocals > maxTotalLocals {
		return nil, fmt.Errorf("the module declares more than %d locals in all", maxTotalLocals)
	}
	// A store to the global on each turn would double the cost of a short loop.
	f.inLocal = f.tight && f.locals < maxLocals
	// Direct jumps suit every engine, except that wazero allocates registers worse with them in a loop that makes no call.
	straighten := !f.direct && f.jumps && !f.spins
	if f.direct = f.direct || straighten; f.inLocal || straighten {
		if err := f.pass(body, t); err != nil {
			return nil, err
		}
	}
	out := f.body
	if cost := f.longest + (f.locals+len(t.Results))/8; cost > callCost || f.calls > 0 {
		out = f.charge(out, cost)
	}
	if !f.wrapped {
		f.body = out.op(f.out...)
		return f.body, nil
	}
	out = appendSigned(f.reload(out).op(opBlock), int64(f.addType(FuncType{Results: t.Results})))
	out = f.flush(append(out, f.out...))
	if len(body.buf) > longFunctionBytes {
		out = f.charge(out, len(body.buf)/exitCostDivisor)
	}
	f.body = out.op(opEnd)
	return f.body, nil
}

// pass leaves the declarations of locals in f.body, and the instructions in f.out.
func (f *function) pass(body reader, t FuncType) error {
	f.r, f.out = body, f.out[:0]
	f.wrapped = f.inLocal || len(body.buf) > longFunctionBytes
	f.flow = flow{frames: append(f.frames[:0], frame{op: opBlock, arity: len(t.Results)})}
	f.declareLocals(t.Params)
	for len(f.frames) > 0 && f.r.err == nil {
		f.instruction()
	}
	return f.r.finish()
}

// flush and reload go around any code that expects the fuel counter in its global.
func (f *function) flush(c code) code {
	if !f.inLocal {
		return c
	}
	return c.local(uint32(f.locals)).with(opGlobalSet, f.fuelGlobal())
}

func (f *function) reload(c code) code {
	if !f.inLocal {
		return c
	}
	return c.with(opGlobalGet, f.fuelGlobal()).with(opLocalSet, uint32(f.locals))
}

func (f *function) call(function uint32) {
	f.out = f.reload(f.flush(f.out).with(opCall, function))
}

// turn is a backward branch that pays its way, to a loop that takes no values.
func (f *function) turn(loop *frame, depth uint32, cost int) {
	get, set, counter := byte(opGlobalGet), byte(opGlobalSet), f.fuelGlobal()
	if f.inLocal {
		get, set, counter = opLocalGet, opLocalSet, uint32(f.locals)
	}
	f.out = f.out.with(get, counter).i64(int64(cost)).op(opI64Sub).with(set, counter).
		with(get, counter).i64(0).op(opI64GeS, opIf, blockEmpty).with(opBr, depth+1).op(opEnd)
	parked := f.floatsSince(loop)
	for i, local := range parked {
		f.out = f.out.local(local).with(opGlobalSet, f.parkingGlobal(f.localTypes[local], i))
	}
	f.callHelper(helpRefuel)
	for i, local := range parked {
		f.out = f.out.with(opGlobalGet, f.parkingGlobal(f.localTypes[local], i)).with(opLocalSet, local)
	}
	f.out = f.out.with(opBr, depth)
}

// floatsSince returns the floating-point locals that a loop with no calls has set. No such register
// survives a call, so a compiler that sees one live across the rare call to refuel keeps it on
// the stack in every turn. Parked in globals for the call, they stay in registers.
func (f *function) floatsSince(loop *frame) []uint32 {
	var locals []uint32
	for i := len(f.floats) - 1; i >= max(loop.floats, len(f.floats)-floatLookback) && loop.calls == f.calls; i-- {
		if len(locals) < parkingPlaces && !slices.Contains(locals, f.floats[i]) {
			locals = append(locals, f.floats[i])
		}
	}
	return locals
}

func (f *function) declareLocals(params []ValType) {
	r := &f.r
	groups := r.count("groups of locals", maxLocals)
	if f.inLocal {
		f.body = appendU32(f.body[:0], uint32(groups+1))
	} else {
		f.body = appendU32(f.body[:0], uint32(groups))
	}
	total := uint64(len(params))
	f.localTypes = append(f.localTypes[:0], params...)
	for range groups {
		n := r.u32()
		t := r.valType()
		f.body = append(appendU32(f.body, n), byte(t))
		for total += uint64(n); total <= maxLocals && len(f.localTypes) < int(total); {
			f.localTypes = append(f.localTypes, t)
		}
	}
	if f.inLocal {
		f.body = f.body.op(1, byte(I64))
	}
	if total > maxLocals {
		r.fail("%d locals are declared, and the most is %d", total, maxLocals)
	}
	f.locals = int(min(total, maxLocals))
}

func (f *function) instruction() {
	r := &f.r
	op := r.byte()
	if op != opBlock && op != opLoop && op != opEnd {
		f.path++
		f.longest = max(f.longest, f.path)
	}
	f.recent = [3]step{{op: op}, f.recent[0], f.recent[1]}
	switch {
	case op >= opFirstNumeric && op <= opLastNumeric, op == opNop, op == opDrop, op == opSelect, op == opRefIsNull:
		f.out = f.out.op(op)
	case op <= opCallIndirect:
		f.control(op)
	case op >= opLocalGet && op <= opLocalTee:
		f.recent[0].arg = r.index("local", f.locals)
		f.out = f.out.with(op, f.recent[0].arg)
		if local := f.recent[0].arg; f.tuning.ParkFloats && op != opLocalGet && r.err == nil && (f.localTypes[local] == F32 || f.localTypes[local] == F64) {
			f.floats = append(f.floats, local)
		}
	case op >= opI32Load && op <= opLastStore:
		f.out = f.out.op(op)
		f.memArg()
	case op == opI32Const:
		f.recent[0].arg = uint32(r.signed(32))
		f.out = f.out.i32(int32(f.recent[0].arg))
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

func (f *function) unsupported(op byte) {
	f.r.fail("opcode 0x%02x (%s) is not supported", op, proposalOf(op))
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

func (f *function) callHelper(h int) { f.call(f.helper(h)) }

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
