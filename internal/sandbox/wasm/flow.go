package wasm

// flow follows a function's control flow, to price it.
//
// Give each point the length of the longest path that reaches it from the function's entry without
// branching backwards. Every instruction that runs raises that measure by at least one, and only a
// backward branch lowers it. So charging the largest measure on entry, and the drop at each backward
// branch, pays in advance for every instruction, with no check in code that only goes forward.
type flow struct {
	frames  []frame
	path    int // the measure here
	longest int
	recent  [3]step // this instruction and the two before it
	// opened counts the plain blocks just opened at the head of a loop, or is -1.
	opened int
	calls  int
	// moved counts the values that calls, blocks and branches pass on, and splits the places where control divides.
	moved, splits int
	// floats lists the floating-point locals that have been set, in order.
	floats []uint32
	// straightFrom is where in the output the innermost loop's code starts, or 0 if it has branched or called since.
	straightFrom int
	tight        bool // some loop can turn without making a call
	spins        bool // something goes back through a dispatcher, over code that makes no call
	jumps        bool // something goes forward through a dispatcher
}

const (
	// A loop with no branch inside and no more than this much code is repeated within each turn, so
	// that one check serves several passes.
	shortLoopBytes = 200
	passesPerTurn  = 4
	// callCost is what a call adds to the measure. It pays for a callee that is no longer and makes
	// no calls itself, which then needs no check on entry.
	callCost = 32
	// dispatchCost is a dispatcher's local.get and br_table.
	dispatchCost = 2
)

// step is an instruction, with its immediate if it is a local's index or an i32 constant.
type step struct {
	op  byte
	arg uint32
}

// frame is an open block, loop or if.
type frame struct {
	op     byte
	plain  bool // it takes and yields no values
	entry  int  // the measure at its head
	join   int  // the largest measure that branches to its end
	calls  int  // how many came before it
	floats int  // how many of flow.floats came before it
	arity  int  // the values that a branch to it carries

	dispatcher *dispatcher // on a loop that is one, and on that loop's blocks
}

// dispatcher is a loop that opens with blocks and a br_table on a local. It is how compilers write
// goto, and Go writes every jump so: set the local to a constant, and branch to the loop. Charging
// each as a turn of the loop would be slow, and far too dear. Where a jump will land is
// known, so one that goes forward needs no check, and one that goes back is priced by its length.
type dispatcher struct {
	local   uint32
	targets []uint32 // as depths from the br_table
	ends    []int    // the measure at the end of each block that has closed, innermost first
	calls   []int    // how many calls came before each of those ends
	blocks  int
}

func (f *function) control(op byte) {
	r, straightFrom := &f.r, f.straightFrom
	if op == opCall || op == opCallIndirect {
		f.calls++
		f.path += callCost
		f.longest = max(f.longest, f.path)
	}
	f.straightFrom = 0
	switch op {
	case opBlock, opLoop, opIf:
		f.open(op)
	case opElse:
		top := &f.frames[len(f.frames)-1]
		if top.op != opIf {
			r.fail("else has no if")
		}
		top.op, top.join, f.path = opElse, max(top.join, f.path), top.entry
		f.out = f.out.op(op)
	case opEnd:
		f.end()
	case opBr:
		f.branch(r.index("label", len(f.frames)))
		f.path = 0
	case opBrIf:
		f.splits++
		depth := r.index("label", len(f.frames))
		closes := depth == 0 && r.left() > 0 && r.buf[r.pos] == opEnd
		if closes && straightFrom > 0 && len(f.out)-straightFrom <= shortLoopBytes {
			f.unroll(f.out[straightFrom:])
		} else {
			f.branchIf(depth)
		}
	case opBrTable:
		f.branchTable()
		f.path = 0
	case opReturn, opUnreachable:
		if op == opReturn && f.wrapped {
			f.out = f.out.with(opBr, uint32(len(f.frames)-1))
		} else {
			f.out = f.out.op(op)
		}
		f.path = 0
	case opCall:
		callee := r.index("function", len(f.funcs))
		if r.err == nil {
			f.move(f.funcs[callee])
		}
		f.call(f.renumber(callee))
	case opCallIndirect:
		f.out = f.flush(f.out).with(op, f.move(r.index("type", len(f.types))))
		f.out = f.reload(appendU32(f.out, r.index("table", f.tables)))
	default:
		f.unsupported(op)
	}
}

// move counts the values that go into and out of something of a type, and returns the type's index.
func (f *function) move(t uint32) uint32 {
	if f.r.err == nil {
		f.moved += len(f.types[t].Params) + len(f.types[t].Results)
	}
	return t
}

func (f *function) open(op byte) {
	r := &f.r
	const empty = blockEmpty - 0x80
	t := r.signed(33)
	inline := t == empty || t < 0 && t > empty && ValType(t&0x7f).String() != ""
	if !inline && (t < 0 || t >= int64(len(f.types))) {
		r.fail("there is no block type %d", t)
	}
	if len(f.frames) > maxNesting {
		r.fail("blocks are nested more than %d deep", maxNesting)
	}
	arity := 0
	if f.splits++; !inline && r.err == nil {
		block := f.types[f.move(uint32(t))]
		if arity = max(len(block.Params), len(block.Results)); arity > maxValues {
			r.fail("a block takes %d values, and the most is %d", arity, maxValues)
		}
	}
	switch before := f.recent[1].op; {
	case t == empty && op == opLoop:
		f.opened = 0
	case t == empty && op == opBlock && (before == opLoop || before == opBlock && f.opened > 0) && f.opened >= 0:
		f.opened++
	default:
		f.opened = -1
	}
	f.out = appendSigned(f.out.op(op), t)
	f.frames = append(f.frames, frame{op: op, plain: t == empty, entry: f.path, calls: f.calls, floats: len(f.floats), arity: arity})
	if t == empty && op == opLoop {
		f.straightFrom = len(f.out)
	}
}

func (f *function) end() {
	top := f.frames[len(f.frames)-1]
	f.frames = f.frames[:len(f.frames)-1]
	f.out = f.out.op(opEnd)
	f.path = max(f.path, top.join)
	if top.op == opIf {
		f.path = max(f.path, top.entry)
	}
	if d := top.dispatcher; d != nil && top.op == opBlock {
		d.ends, d.calls = append(d.ends, f.path), append(d.calls, f.calls)
	}
}

func (f *function) frameAt(depth uint32) *frame { return &f.frames[len(f.frames)-1-int(depth)] }

// reach notes a branch from here, and returns its price: 0 if it goes forward.
func (f *function) reach(depth uint32) int {
	target := f.frameAt(depth)
	if f.moved += target.arity; target.op == opLoop {
		f.tight = f.tight || target.calls == f.calls
		return max(1, f.path-target.entry)
	}
	target.join = max(target.join, f.path)
	return 0
}

func (f *function) branch(depth uint32) {
	target, set, constant := f.frameAt(depth), f.recent[1], f.recent[2]
	if d := target.dispatcher; d != nil && target.op == opLoop && set == (step{opLocalSet, d.local}) && constant.op == opI32Const {
		switch block := int64(d.targets[min(int64(constant.arg), int64(len(d.targets)-1))]); {
		case block < int64(len(d.ends)):
			f.spins = f.spins || d.calls[block] == f.calls
			f.turn(target, depth, max(1, f.path-d.ends[block]+dispatchCost))
			return
		case block < int64(d.blocks):
			direct := depth - uint32(d.blocks-int(block))
			f.jumps = true
			f.path += dispatchCost
			f.longest = max(f.longest, f.path)
			if f.reach(direct); f.direct {
				depth = direct
			}
			f.out = f.out.with(opBr, depth)
			return
		}
	}
	switch cost := f.reach(depth); {
	case cost == 0:
		f.out = f.out.with(opBr, depth)
	case target.plain:
		f.turn(target, depth, cost)
	default:
		f.out = f.reload(f.charge(f.flush(f.out), cost)).with(opBr, depth)
	}
}

func (f *function) branchIf(depth uint32) {
	switch cost := f.reach(depth); {
	case cost == 0:
		f.out = f.out.with(opBrIf, depth)
	case f.frameAt(depth).plain:
		f.out = f.out.when()
		f.turn(f.frameAt(depth), depth+1, cost)
		f.out = f.out.op(opEnd)
	default:
		f.out = f.reload(f.charge(f.flush(f.out), cost)).with(opBrIf, depth)
	}
}

// unroll ends a loop whose body leaves nothing but the condition for going round again.
func (f *function) unroll(body code) {
	f.path += (passesPerTurn - 1) * (f.path - f.frameAt(0).entry)
	f.longest = max(f.longest, f.path)
	for range passesPerTurn - 1 {
		f.out = append(f.out.when(), body...)
	}
	f.out = f.out.when()
	f.turn(f.frameAt(0), passesPerTurn, f.reach(0))
	for range passesPerTurn {
		f.out = f.out.op(opEnd)
	}
}

func (f *function) branchTable() {
	targets := make([]uint32, f.r.count("branch targets", maxBodyBytes)+1)
	cost := 0
	for i := range targets {
		targets[i] = f.r.index("label", len(f.frames))
		cost = max(cost, f.reach(targets[i]))
	}
	if cost > 0 {
		f.out = f.reload(f.charge(f.flush(f.out), cost))
	}
	f.out = f.out.with(opBrTable, uint32(len(targets)-1))
	for _, depth := range targets {
		f.out = appendU32(f.out, depth)
	}
	if f.opened > 0 && f.recent[1].op == opLocalGet && f.recent[2].op == opBlock {
		d := &dispatcher{local: f.recent[1].arg, targets: targets, blocks: f.opened}
		for depth := range d.blocks + 1 {
			f.frameAt(uint32(depth)).dispatcher = d
		}
	}
}
