package wasm_test

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

// generator writes random valid programs that end. Global 0 counts the steps taken, and each step
// traps once there have been too many. Global 1 and memory hold what a program computes.
type generator struct {
	*rand.Rand
	labels   int // open ones that take no values
	function int
	budget   int
}

const (
	generatedFuncs = 4
	// step runs stepLength instructions, and comes before anything that could repeat without end.
	step       = " global.get 0 i32.const 1 i32.add global.set 0 global.get 0 i32.const 30000 i32.gt_u if unreachable end "
	stepLength = 8
	// floatBits is the sum of the two floating-point locals, as an i32.
	floatBits = " local.get 4 #b6 local.get 5 #92 #bc "
)

func generate(seed uint64) wasmtest.Module {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 1))}
	m := wasmtest.Module{
		Pages: 1, MaxPages: 3, Table: 6, Passive: "passive data", Data: "active data",
		Globals: []wasmtest.Global{{Type: "i", Init: "i32.const 0"}, {Type: "i", Init: "i32.const 7"}},
	}
	for g.function = range generatedFuncs {
		g.budget = []int{10, 40, 300}[g.IntN(3)]
		body := ""
		for g.budget > 0 {
			body += g.statements()
		}
		name := fmt.Sprint("f", g.function)
		m.Funcs = append(m.Funcs, wasmtest.Func{Name: name, Sig: "i:i", Locals: "iiiFf", Body: body + g.value(2) + floatBits + "i32.xor"})
		m.Elems = append(m.Elems, name)
	}
	return m.With(
		wasmtest.Func{Name: "steps", Sig: ":i", Body: "global.get 0"},
		wasmtest.Func{Name: "state", Sig: ":i", Body: "global.get 1 table.size i32.xor memory.size i32.rotl"})
}

func (g *generator) pick(options ...string) string { return options[g.IntN(len(options))] }

func (g *generator) value(depth int) string {
	switch n := g.IntN(10); {
	case depth == 0 || n < 3:
		return g.pick(fmt.Sprint(" local.get ", g.IntN(4)), fmt.Sprint(" i32.const ", g.Int32()-g.Int32()), " global.get 1", " global.get 0", " memory.size") + " "
	case n == 3:
		return g.masked(0xfff) + " i32.load "
	case n == 4 && g.function > 0:
		callee := g.IntN(g.function)
		return g.value(0) + g.pick(fmt.Sprint("call $f", callee), fmt.Sprintf("i32.const %d call_indirect 0 0", callee)) + " "
	}
	return g.value(depth-1) + g.value(depth-1) + g.pick("i32.add", "i32.sub", "i32.mul", "i32.xor", "i32.rotl", "i32.lt_u") + " "
}

func (g *generator) masked(mask int) string {
	return fmt.Sprintf("%s i32.const %d i32.and ", g.value(1), mask)
}

// accumulate adds a value to one of the floating-point locals.
func (g *generator) accumulate() string {
	return g.value(0) + g.pick("f64.convert_i32_s local.get 4 #a0 local.set 4 ", "f32.convert_i32_s local.get 5 #92 local.set 5 ")
}

// rarely is a condition that changes with each step, and mostly fails.
func (g *generator) rarely() string {
	return step + " global.get 0 i32.const -1640531535 i32.mul i32.const 30 i32.shr_u i32.eqz "
}

func (g *generator) statements() (out string) {
	for range 1 + g.IntN(3) {
		if g.budget--; g.budget > 0 {
			out += g.statement() + " "
		}
	}
	return out
}

func (g *generator) nested() string {
	g.labels++
	defer func() { g.labels-- }()
	return g.statements()
}

func (g *generator) statement() string {
	switch n := g.IntN(20); {
	case n == 0:
		return g.accumulate()
	case n < 3:
		return g.value(2) + fmt.Sprint("local.set ", g.IntN(4))
	case n < 5:
		return g.value(2) + "global.get 1 i32.const 31 i32.mul i32.add global.set 1"
	case n == 5:
		return g.masked(0xfff) + g.value(1) + "i32.store"
	case n == 6:
		return "block " + g.nested() + " end"
	case n == 7:
		return g.masked(15) + "local.set 2 loop " + g.accumulate() + g.value(1) + "global.get 1 i32.const 31 i32.mul i32.add global.set 1 " +
			"global.get 0 i32.const 1 i32.add global.set 0 local.get 2 local.get 2 i32.const 1 i32.sub local.set 2 br_if 0 end"
	case n == 8:
		return "loop " + g.nested() + g.rarely() + "i32.eqz br_if 0 end"
	case n == 9:
		return g.masked(1) + "if " + g.nested() + g.pick(" ", " else "+g.nested()) + " end"
	case n == 10:
		return g.dispatch()
	case n == 11:
		// A loop that carries a value, with the type of function 0.
		return g.value(0) + "#0300 i32.const 3 i32.add" + g.rarely() + g.pick("br_if 0", "if i32.const 1 br 1 end") + " end local.set 1"
	case n == 12:
		return g.pick(g.masked(0xfff)+g.masked(0xfff)+g.masked(0xff)+"memory.copy", g.masked(0xffff)+g.value(0)+g.masked(0xfff)+"memory.fill",
			g.masked(0xfff)+g.masked(3)+g.masked(7)+"memory.init")
	case n == 13:
		return g.pick(g.masked(1)+"memory.grow local.set 2", "ref.func $f0 "+g.masked(3)+"table.grow local.set 2",
			"i32.const 4 ref.func $f0 table.set", "i32.const 4 i32.const 0 i32.const 2 table.copy", "i32.const 4 ref.null i32.const 2 table.fill")
	case n == 14:
		return g.rarely() + "if " + g.value(1) + g.pick("return", fmt.Sprint("br ", g.labels+1)) + " end"
	case g.labels == 0:
		return step
	case n < 18:
		return g.rarely() + g.pick(fmt.Sprint("br_if ", g.IntN(g.labels)), fmt.Sprintf("if br %d end", 1+g.IntN(g.labels)))
	}
	return g.rarely() + fmt.Sprintf("if %s br_table 2 0 %d %d end", g.masked(3), g.IntN(g.labels+1), g.IntN(g.labels+1))
}

// dispatch writes gotos as Go's compiler does, among near misses that must be left as they are.
func (g *generator) dispatch() string {
	blocks, outside := 1+g.IntN(5), g.labels
	out := "loop " + strings.Repeat("block ", blocks) + g.pick("", "", "", "nop ", step) + "local.get 3 br_table 5"
	for range 6 {
		out += fmt.Sprint(" ", g.IntN(blocks))
	}
	for open := blocks - 1; open >= 0; open-- {
		g.labels = outside + 1 + open
		out += " end " + g.statements() + g.rarely() + fmt.Sprintf("if i32.const %d %s br %d end ", g.IntN(8)-1,
			g.pick("local.set 3", "local.set 3", "local.set 3", "local.set 2", "local.get 1 i32.add local.set 3", "local.set 3 block end"), open+1)
	}
	g.labels = outside
	return out + "end"
}
