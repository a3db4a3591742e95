package wasm

// maxDataGap is the longest run of zeros worth storing to spare a segment.
const maxDataGap = 128

// dataSection checks the data segments and joins neighbours. Go emits tens of thousands of tiny
// ones, which an engine would go through at every start and for every instance.
func (m *Module) dataSection() ([]byte, error) {
	r := m.sections[secData]
	if r.buf == nil {
		return nil, nil
	}
	type run struct {
		at   int64
		data []byte
	}
	var runs []run
	var scratch []byte
	var end int64
	// Without a data count no instruction can name a segment, so their numbers do not matter.
	joinable := m.sections[secDataCount].buf == nil
	for range r.count("data segments", maxSegments) {
		const passive, explicit = 1, 2
		flags := r.index("kind of data segment", 3)
		if flags == explicit {
			r.index("memory", 1)
		}
		at := int64(-1)
		if flags != passive {
			if offset := r; offset.byte() == opI32Const {
				at = offset.signed(32)
			}
			scratch = m.constExpr(&r, scratch[:0])
		}
		data := r.sized().buf
		// Filling a gap is harmless only if no earlier segment wrote there.
		if joinable = joinable && at >= end; !joinable {
			continue
		}
		if len(runs) == 0 || at-end > maxDataGap {
			runs, end = append(runs, run{at: at}), at
		}
		last := &runs[len(runs)-1]
		last.data = append(append(last.data, make([]byte, at-end)...), data...)
		end = at + int64(len(data))
	}
	if err := r.finish(); err != nil || !joinable {
		return r.buf, err
	}
	out := code(appendU32(nil, uint32(len(runs))))
	for _, joined := range runs {
		out = appendSized(out.op(0).i32(int32(joined.at)).op(opEnd), joined.data)
	}
	return out, nil
}
