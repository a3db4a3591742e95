package wasm_test

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/sandbox/engine"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

func instrument(bin []byte) ([]byte, error) {
	m, err := wasm.Parse(bin)
	if err != nil {
		return nil, err
	}
	return m.Instrument(tuning(len(bin)%2 == 0))
}

func tuning(on bool) wasm.Tuning { return wasm.Tuning{DirectJumps: on, ParkFloats: on} }

func body(text string) []byte {
	return wasmtest.Module{Pages: 1, Funcs: []wasmtest.Func{{Name: "f", Body: text}}}.Bytes()
}

func sections(hexText string) []byte {
	raw, err := hex.DecodeString(strings.ReplaceAll(hexText, " ", ""))
	if err != nil {
		panic(err)
	}
	return append([]byte("\x00asm\x01\x00\x00\x00"), raw...)
}

// everyKind has what generated programs lack.
func everyKind() wasmtest.Module {
	zeros := strings.Repeat("00", 16)
	m := wasmtest.Plugin(`i32.const 0 i32.const 0 i32.const 0 table.init elem.drop data.drop ref.func $pair global.set 0
		i32.const 0 table.get ref.null i32.const 0 #1c0170 drop call $pair drop drop #4300000000 #fc00 drop
		i32.const 0 i32.const 0 #fd0c`+zeros+` #fd54000003 global.get 1 #fd0d`+zeros+` #fd8001 #fd1502 #fd5c0200 v128.store`).With(
		wasmtest.Func{Name: "pair", Sig: ":iI", Body: strings.Repeat("nop ", 3000) + "i32.const 1 i64.const 2 return"},
		wasmtest.Func{Name: "start", Hidden: true})
	m.Table, m.Elems, m.Start = 2, []string{"read", "pair"}, "start"
	m.Globals = []wasmtest.Global{
		{Type: "r", Init: "ref.func $pair"}, {Type: "v", Init: "#fd0c" + zeros}, {Type: "f", Init: "#4300000000"}, {Type: "F", Init: "#44" + zeros[:16]},
	}
	return m
}

func TestVersionNamesTheOutput(t *testing.T) {
	sum := sha256.New()
	modules := [][]byte{everyKind().Bytes(), sections("05 03 01 00 01  0b 0d 02 00 41000b 0161 00 41080b 0162")}
	for seed := range uint64(20) {
		modules = append(modules, generate(seed).Bytes())
	}
	for _, bin := range modules {
		out, err := instrument(bin)
		require.NoError(t, err)
		sum.Write(out)
	}
	require.Equal(t, hex.EncodeToString(sum.Sum(nil)[:8]), wasm.Version, "the output has changed: set Version, or caches will serve the old")
}

func TestValidModulesStayValid(t *testing.T) {
	for name, bin := range map[string][]byte{
		"empty":      sections(""),
		"every kind": everyKind().Bytes(),
		// Call a function numbered in five bytes, as linkers leave it.
		"padded numbers": body("#108080808000 #41ffffffff7f drop"),
		"every form of element segment": sections("01 04 01 60 00 00  03 02 01 00  04 04 01 70 00 01" +
			"09 35 08  00 41000b 01 00  01 00 01 00  02 00 41000b 00 01 00  03 00 01 00" +
			"04 41000b 01 d2000b  05 70 01 d0700b  06 00 41000b 70 01 d2000b  07 70 01 d2000b" + "0a 04 01 02 00 0b"),
	} {
		out, err := instrument(bin)
		require.NoError(t, err, name)
		for _, engineName := range engine.Names() {
			eng, err := engine.Named(engineName)
			require.NoError(t, err)
			require.NoError(t, eng.Validate(t.Context(), bin), name)
			require.NoError(t, eng.Validate(t.Context(), out), name)
		}
	}
}

func TestRefusals(t *testing.T) {
	const oneFunction = "01 04 01 60 00 00  03 02 01 00 "
	globals := wasmtest.Module{}
	for range 990 {
		globals.Globals = append(globals.Globals, wasmtest.Global{Type: "i", Init: "i32.const 0"})
	}
	for says, bin := range map[string][]byte{
		"there is no global 0":                   body("global.get 0"),
		"there is no function 1":                 body("call 1"),
		"there is no function 2":                 body("ref.func 2"),
		"there is no func 3":                     sections(oneFunction + "07 05 01 01 61 00 03"),
		"there is no function 4":                 sections(oneFunction + "08 01 04"),
		"there is no function 5":                 sections(oneFunction + "09 05 01 01 00 01 05  0a 04 01 02 00 0b"),
		"there is no local 0":                    body("local.get 0"),
		"there is no label 1":                    body("br 1"),
		"there is no type 1":                     body("call_indirect 1 0"),
		"there is no block type 1":               body("#0201 end"),
		"there is no table 0":                    body("table.size"),
		"there is no memory":                     sections(oneFunction + "0a 07 01 05 00 3f 00 1a 0b"),
		"there is no memory 1":                   body("#3f01"),
		"there is no alignment 64":               body("#28400000"),
		"else has no if":                         body("block else end"),
		"left over":                              body("end nop"),
		"truncated":                              body("block"),
		"too large":                              body("#41ffffffff4f"),
		"(tail calls)":                           body("#1200"),
		"(exception handling)":                   body("#1f40"),
		"(threads)":                              body("#fe03"),
		"(garbage collection)":                   body("#fb00"),
		"relaxed SIMD":                           body("#fd8002"),
		"0xfc 18":                                body("#fc12"),
		"nested more than":                       body(strings.Repeat("block ", 100_001)),
		"33 results are declared":                wasmtest.Module{Funcs: []wasmtest.Func{{Name: "f", Sig: ":" + strings.Repeat("I", 33)}}}.Bytes(),
		"a block takes 33 values":                wasmtest.Module{Funcs: []wasmtest.Func{{Name: "f", Sig: strings.Repeat("I", 33) + ":", Body: "#0300 end"}}}.Bytes(),
		"for each byte of its body":              wasmtest.Module{Funcs: []wasmtest.Func{{Name: "f", Sig: wide + ":" + wide, Body: strings.Repeat("call $f ", 100)}}}.Bytes(),
		"build it optimised":                     wasmtest.Module{Funcs: []wasmtest.Func{{Name: "f", Sig: ":", Locals: strings.Repeat("i", 5000), Body: strings.Repeat("block end ", 5000)}}}.Bytes(),
		"too many mutable globals":               globals.Bytes(),
		"4294967295 types are declared":          sections("01 05 ffffffff0f"),
		"99999 types are declared":               sections("01 03 9f8d06"),
		"4294967295 functions are declared":      sections("03 05 ffffffff0f"),
		"4294967295 locals are declared":         sections(oneFunction + "0a 0a 01 08 01 ffffffff0f 7f 0b"),
		"4294967295 table elements are declared": sections("04 08 01 70 00 ffffffff0f"),
		"4294967295 elements are declared":       sections("09 08 01 01 00 ffffffff0f"),
		"4294967295 data segments are declared":  sections("0b 05 ffffffff0f"),
		"4294967295 branch targets are declared": body("br_table 4294967295"),
		"2 memories":                             sections("05 05 02 00 01 00 01"),
		"shared memory":                          sections("05 04 01 03 01 01"),
		"64-bit":                                 sections("05 03 01 04 01"),
		`memory "b" is imported from "a"`:        sections("02 08 01 01 61 01 62 02 00 01"),
		"extended constant":                      sections("06 09 01 7f 00 4101 4101 6a 0b"),
		"out of order":                           sections("03 01 00  01 01 00"),
		"section 99 is unknown":                  sections("63 00"),
		"1 functions have 0 bodies":              sections(oneFunction + "0a 01 00"),
	} {
		_, err := instrument(bin)
		require.ErrorContains(t, err, says)
	}
}

// An opcode that an engine knows and the instrumenter misreads could hide a loop. Here each one that
// the instrumenter accepts is followed by no-ops enough to fill any immediate.
func TestUnknownOpcodesAreRefused(t *testing.T) {
	count := func(prefix string, last int) (known int) {
		for op := range last + 1 {
			code := fmt.Sprintf("#%s %d", prefix, op)
			if prefix == "" {
				code = fmt.Sprintf("#%02x", op)
			}
			if _, err := instrument(body(code + " #" + strings.Repeat("00", 20))); err == nil || !strings.Contains(err.Error(), "opcode") {
				known++
			}
		}
		return known
	}
	// WebAssembly 2.0 has 183 one-byte opcodes and two prefixes, with 18 and 236 behind them.
	require.Equal(t, []int{185, 18, 236}, []int{count("", 0xff), count("fc", 600), count("fd", 600)})
}

func TestEveryTruncationIsHandled(t *testing.T) {
	bin := everyKind().Bytes()
	eng, err := engine.Named("")
	require.NoError(t, err)
	for n := range len(bin) {
		// A cut between sections can leave a smaller module, which the engine then judges.
		if _, err := instrument(bin[:n]); err == nil && n > 100 {
			require.Error(t, eng.Validate(t.Context(), bin[:n]), "cut at %d", n)
		}
	}
}

func TestCustomSectionsNeverReachAnEngine(t *testing.T) {
	plain := body("nop")
	// A name section that declares four billion names.
	named := append(body("nop"), sections("00 0c 04 6e616d65 01 05 ffffffff0f")[8:]...)
	m, err := wasm.Parse(named)
	require.NoError(t, err)
	require.Equal(t, plain, m.Bare())
}

var wide = strings.Repeat("I", 32)
