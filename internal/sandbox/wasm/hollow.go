package wasm

// Hollow returns an instrumented module with the same declarations and data, and functions that only trap.
func Hollow(instrumented []byte) []byte {
	out := []byte(header)
	for r := (reader{buf: instrumented, pos: len(header)}); r.left() > 0; {
		id, section := r.byte(), r.sized()
		content := section.buf
		if id == secCode {
			bodies := section.u32()
			content = appendU32(nil, bodies)
			for range bodies {
				content = appendSized(content, code{0, opUnreachable, opEnd})
			}
		}
		out = appendSized(append(out, id), content)
	}
	return out
}
