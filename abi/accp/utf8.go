package accp

// States of a UTF-8 recogniser (RFC 3629, section 4). Each is the position of
// its six bits in a row of utf8Rows, so a step is one shift. Quoting triples
// non-ASCII text, and checking it this way on the same pass pays for that.
const (
	utf8Bad uint64 = 6 * iota
	utf8Whole
	utf8Needs1
	utf8Needs2
	utf8Needs3
	utf8AfterE0
	utf8AfterED
	utf8AfterF0
	utf8AfterF4
)

var utf8Rows = func() (rows [256]uint64) {
	for _, step := range []struct{ from, lo, hi, to uint64 }{
		{utf8Whole, 0x00, 0x7F, utf8Whole},
		{utf8Whole, 0xC2, 0xDF, utf8Needs1},
		{utf8Whole, 0xE0, 0xE0, utf8AfterE0},
		{utf8Whole, 0xE1, 0xEC, utf8Needs2},
		{utf8Whole, 0xED, 0xED, utf8AfterED},
		{utf8Whole, 0xEE, 0xEF, utf8Needs2},
		{utf8Whole, 0xF0, 0xF0, utf8AfterF0},
		{utf8Whole, 0xF1, 0xF3, utf8Needs3},
		{utf8Whole, 0xF4, 0xF4, utf8AfterF4},
		{utf8Needs1, 0x80, 0xBF, utf8Whole},
		{utf8Needs2, 0x80, 0xBF, utf8Needs1},
		{utf8Needs3, 0x80, 0xBF, utf8Needs2},
		{utf8AfterE0, 0xA0, 0xBF, utf8Needs1},
		{utf8AfterED, 0x80, 0x9F, utf8Needs1},
		{utf8AfterF0, 0x90, 0xBF, utf8Needs2},
		{utf8AfterF4, 0x80, 0x8F, utf8Needs2},
	} {
		for c := step.lo; c <= step.hi; c++ {
			rows[c] |= step.to << step.from
		}
	}
	return rows
}()

// utf8Step returns the next state in its low six bits.
func utf8Step(state uint64, c byte) uint64 { return utf8Rows[c] >> (state & 63) }
