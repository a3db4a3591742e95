package wasmtest

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
)

// opcodes gives each instruction's bytes. Memory accesses have no offset, blocks have no result
// unless they end in :i32, and table instructions use table 0.
var opcodes = func() map[string]string {
	table := map[string]string{}
	for pair := range strings.FieldsSeq(`
		unreachable=00 nop=01 block=0240 loop=0340 if=0440 block:i32=027f loop:i32=037f if:i32=047f else=05 end=0b
		br=0c br_if=0d br_table=0e return=0f call=10 call_indirect=11 drop=1a select=1b
		local.get=20 local.set=21 local.tee=22 global.get=23 global.set=24 table.get=2500 table.set=2600
		i32.load=280000 i64.load=290000 i32.load8_u=2d0000 i32.store=360000 i64.store=370000 f32.store=380000
		f64.store=390000 i32.store8=3a0000 memory.size=3f00 memory.grow=4000 i32.const=41 i64.const=42
		i32.eqz=45 i32.eq=46 i32.ne=47 i32.lt_u=49 i32.gt_u=4b i32.add=6a i32.sub=6b i32.mul=6c i32.div_s=6d i32.div_u=6e
		i32.and=71 i32.or=72 i32.xor=73 i32.shl=74 i32.shr_u=76 i32.rotl=77 i64.add=7c i32.wrap_i64=a7 i64.extend_i32_u=ad
		f32.convert_i32_s=b2 f64.convert_i32_s=b7 ref.null=d070 ref.is_null=d1 ref.func=d2
		memory.init=fc080000 data.drop=fc0900 memory.copy=fc0a0000 memory.fill=fc0b00 table.init=fc0c0000 elem.drop=fc0d00
		table.copy=fc0e0000 table.grow=fc0f00 table.size=fc1000 table.fill=fc1100 v128.store=fd0b0000 i32x4.splat=fd11`) {
		name, code, _ := strings.Cut(pair, "=")
		table[name] = code
	}
	return table
}()

// Assemble encodes instructions in the flat text format. A number is an immediate, $name is a
// function's place in names, and #0a0b is raw bytes. br_table is followed by its count, and
// call_indirect by its type and table.
func Assemble(text string, names ...string) []byte {
	var out []byte
	signed := false
	for word := range strings.FieldsSeq(text) {
		code, known := opcodes[word]
		if raw, ok := strings.CutPrefix(word, "#"); ok {
			code, known = raw, true
		}
		raw, errHex := hex.DecodeString(code)
		n, errNumber := strconv.ParseInt(word, 0, 64)
		switch {
		case known && errHex == nil:
			out = append(out, raw...)
		case word[0] == '$' && slices.Contains(names, word[1:]):
			out = append(out, uleb(slices.Index(names, word[1:]))...)
		case errNumber != nil:
			panic("wasmtest: cannot assemble " + word)
		case signed:
			for ; n < -64 || n > 63; n >>= 7 {
				out = append(out, byte(n)|0x80)
			}
			out = append(out, byte(n)&0x7f)
		default:
			out = append(out, uleb(n)...)
		}
		signed = strings.HasSuffix(word, ".const")
	}
	return out
}
