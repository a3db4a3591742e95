package wasm

import "strings"

// The functions that Instrument adds, in order.
const (
	helpRefuel = iota
	helpGrow
	helpCopy
	helpFill
	helpInit
	helpTableBulk
	helpTableGrow
	helpSave
	helpRestore
)

// bytesPerFuelShift prices bulk memory work at a unit for each 8 bytes.
const bytesPerFuelShift = 3

type helper struct {
	typ  FuncType
	body code // its locals and instructions, without the last end
}

// code is a run of instructions under construction.
type code []byte

func (c code) op(ops ...byte) code           { return append(c, ops...) }
func (c code) with(op byte, arg uint32) code { return appendU32(append(c, op), arg) }
func (c code) i32(v int32) code              { return appendSigned(append(c, opI32Const), int64(v)) }
func (c code) i64(v int64) code              { return appendSigned(append(c, opI64Const), v) }
func (c code) local(i uint32) code           { return c.with(opLocalGet, i) }

// when opens an if. Of the equivalent forms, this is the one that both compilers lay out best for
// a condition that mostly holds.
func (c code) when() code { return c.op(opI32Eqz, opIf, blockEmpty, opElse) }

// spend follows code that has pushed the fuel counter and a cost.
func (in *instrumenter) spend(c code) code {
	fuel := in.fuelGlobal()
	return c.op(opI64Sub).with(opGlobalSet, fuel).
		with(opGlobalGet, fuel).i64(0).op(opI64LtS, opIf, blockEmpty).with(opCall, in.helper(helpRefuel)).op(opEnd)
}

func (in *instrumenter) charge(c code, cost int) code {
	return in.spend(c.with(opGlobalGet, in.fuelGlobal()).i64(int64(cost)))
}

func (in *instrumenter) chargeBySize(c code, local uint32, shift int64) code {
	return in.spend(c.with(opGlobalGet, in.fuelGlobal()).local(local).op(opI64ExtendU).i64(shift).op(opI64ShrU))
}

// inBounds traps unless the range of local 2 bytes at the given local lies within the size that the
// guest sees. An engine that cannot shrink a memory would check it against a larger one.
func (in *instrumenter) inBounds(c code, local uint32) code {
	return c.local(local).op(opI64ExtendU).local(2).op(opI64ExtendU, opI64Add).
		with(opGlobalGet, in.pagesGlobal()).op(opI64ExtendU).i64(16).op(opI64Shl, opI64GtU, opIf, blockEmpty).
		i32(-1).op(opI32Load, 0, 0, opDrop, opEnd)
}

func (in *instrumenter) helpers() []helper {
	fuel, pages := in.fuelGlobal(), in.pagesGlobal()
	noLocals := func() code { return code{0} }
	bulk := func(ranges ...uint32) code {
		c := noLocals()
		for _, local := range ranges {
			c = in.inBounds(c, local)
		}
		return in.chargeBySize(c, 2, bytesPerFuelShift).local(0).local(1).local(2)
	}
	slots := strings.Repeat("I", in.Slots())
	save, restore := in.saveAndRestore()
	return []helper{
		helpRefuel: {Sig("", ""), noLocals().with(opGlobalGet, fuel).with(opCall, in.hook(HookRefuel)).with(opGlobalSet, fuel)},
		helpGrow: {Sig("i", "i"), code{1, 1, byte(I32)}.local(0).with(opCall, in.hook(HookGrow)).with(opLocalTee, 1).
			i32(-1).op(opI32Ne, opIf, blockEmpty).local(0).local(1).op(opI32Add).with(opGlobalSet, pages).op(opEnd).local(1)},
		helpCopy:      {Sig("iii", ""), bulk(0, 1).op(opMisc, miscMemoryCopy, 0, 0)},
		helpFill:      {Sig("iii", ""), bulk(0).op(opMisc, miscMemoryFill, 0)},
		helpInit:      {Sig("iii", "iii"), bulk(0)},
		helpTableBulk: {Sig("i", "i"), in.chargeBySize(in.alter(noLocals()), 0, 0).local(0)},
		helpTableGrow: {Sig("i", "i"), in.chargeBySize(noLocals().local(0).with(opCall, in.hook(HookAlter)), 0, 0).local(0)},
		helpSave:      {Sig("", slots), save},
		helpRestore:   {Sig(slots, ""), restore},
	}
}

func (in *instrumenter) alter(c code) code { return c.i32(0).with(opCall, in.hook(HookAlter)) }

func (in *instrumenter) saveAndRestore() (save, restore code) {
	save, restore = code{0}, code{0}
	slot := uint32(0)
	add := func(g uint32, t ValType) {
		save, restore = save.with(opGlobalGet, g), restore.local(slot)
		slot++
		switch t {
		case I32:
			save, restore = save.op(opI64ExtendU), restore.op(opI32Wrap)
		case F32:
			save, restore = save.op(opI32FromBits, opI64ExtendU), restore.op(opI32Wrap, opF32FromBits)
		case F64:
			save, restore = save.op(opI64FromBits), restore.op(opF64FromBits)
		case V128:
			save = save.op(opVector, vecI64Extract, 0).with(opGlobalGet, g).op(opVector, vecI64Extract, 1)
			restore = restore.op(opVector, vecI64Splat).local(slot).op(opVector, vecI64Replace, 1)
			slot++
		}
		restore = restore.with(opGlobalSet, g)
	}
	add(in.pagesGlobal(), I32)
	for i, g := range in.globals {
		if g.mutable && !g.typ.isRef() {
			add(uint32(i), g.typ)
		}
	}
	return save, restore
}
