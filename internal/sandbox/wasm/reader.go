package wasm

import (
	"encoding/binary"
	"fmt"
	"unicode/utf8"
)

// reader decodes a stretch of a module. The first fault sticks and empties it, so that callers
// check once, and every loop over its input ends.
type reader struct {
	buf  []byte
	pos  int
	base int // buf's offset in the file
	err  error
}

func (r *reader) fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("at byte %d: %s", r.base+r.pos, fmt.Sprintf(format, args...))
	}
	r.pos = len(r.buf)
}

func (r *reader) left() int { return len(r.buf) - r.pos }

func (r *reader) truncated() { r.fail("the module is truncated") }

func (r *reader) byte() byte {
	if r.pos >= len(r.buf) {
		r.truncated()
		return 0
	}
	r.pos++
	return r.buf[r.pos-1]
}

func (r *reader) bytes(n uint32) []byte {
	if uint64(n) > uint64(r.left()) {
		r.truncated()
		return nil
	}
	r.pos += int(n)
	return r.buf[r.pos-int(n) : r.pos : r.pos]
}

// sized splits off a stretch that starts with its length.
func (r *reader) sized() reader {
	buf := r.bytes(r.u32())
	return reader{buf: buf, base: r.base + r.pos - len(buf), err: r.err}
}

// finish reports the first fault, or bytes left over.
func (r *reader) finish() error {
	if r.left() > 0 {
		r.fail("%d bytes are left over", r.left())
	}
	return r.err
}

func (r *reader) u32() uint32 {
	var v uint32
	for shift := 0; ; shift += 7 {
		b := r.byte()
		if shift == 28 && b > 0x0f {
			r.fail("an integer is too large")
			return 0
		}
		v |= uint32(b&0x7f) << shift
		if b < 0x80 {
			return v
		}
	}
}

func (r *reader) signed(bits int) int64 {
	var v int64
	for shift := 0; shift < bits; shift += 7 {
		b := r.byte()
		v |= int64(b&0x7f) << shift
		if b >= 0x80 {
			continue
		}
		if used := bits - shift; used < 7 {
			if spare := b >> (used - 1); spare != 0 && spare != 0x7f>>(used-1) {
				break
			}
		}
		if shift+7 < 64 && b&0x40 != 0 {
			v |= -1 << (shift + 7)
		}
		return v
	}
	r.fail("an integer is too large")
	return 0
}

// count reads a vector's length. Engines allocate by it before they read the items.
func (r *reader) count(what string, limit int) int {
	n := r.u32()
	switch {
	case uint64(n) > uint64(limit):
		r.fail("%d %s are declared, and the most is %d", n, what, limit)
	case int(n) > r.left():
		r.fail("the module is truncated: %d %s are declared", n, what)
	default:
		return int(n)
	}
	return 0
}

// index reads an index into a space of n items.
func (r *reader) index(what string, n int) uint32 {
	i := r.u32()
	if uint64(i) >= uint64(n) {
		r.fail("there is no %s %d", what, i)
		return 0
	}
	return i
}

func (r *reader) name() string {
	b := r.bytes(uint32(r.count("bytes of name", maxName)))
	if !utf8.Valid(b) {
		r.fail("a name is not UTF-8")
	}
	return string(b)
}

func (r *reader) valType() ValType {
	t := ValType(r.byte())
	if t.String() == "" {
		r.fail("value type 0x%02x is not supported", byte(t))
	}
	return t
}

func (r *reader) refType() ValType {
	t := r.valType()
	if !t.isRef() {
		r.fail("%s is not a reference type", t)
	}
	return t
}

func appendU32(b []byte, v uint32) []byte { return binary.AppendUvarint(b, uint64(v)) }

func appendSigned(b []byte, v int64) []byte {
	for v < -64 || v > 63 {
		b = append(b, byte(v)|0x80)
		v >>= 7
	}
	return append(b, byte(v)&0x7f)
}

func appendSized[T ~string | ~[]byte](b []byte, data T) []byte {
	return append(appendU32(b, uint32(len(data))), data...)
}
