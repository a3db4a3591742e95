package sandbox

import (
	"bytes"
	"errors"
	"math"
	"slices"

	"github.com/lamina-run/lamina/internal/sandbox/wasi"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// The names of host ABI version 1.
const (
	abiModule        = "lamina:v1"
	exportHandle     = "lamina_v1_handle"
	exportDescribe   = "lamina_v1_describe"
	exportInitialize = "_initialize"
)

func laminaConvention() convention {
	return convention{
		check:        checkLamina,
		imports:      abiImport,
		initializers: func(m *wasm.Module, _ bool) ([]string, error) { return firstOf(m, exportInitialize) },
		newSession:   func() session { return &abiSession{} },
	}
}

func checkLamina(m *wasm.Module) error {
	_, command := m.Func(exportCommand)
	if _, reactor := m.Func(exportInitialize); command && !reactor {
		return errors.New("the plugin was built as a command, whose runtime ends with main: " +
			"build it as a reactor (Go: -buildmode=c-shared; clang: -mexec-model=reactor)")
	}
	if err := checkExport(m, exportHandle, wasm.Sig("i", ""), true); err != nil {
		return err
	}
	if !slices.Contains(m.Exports, wasm.Export{Name: "memory", Kind: wasm.KindMemory}) {
		return errors.New(`the module does not export its memory as "memory"`)
	}
	return checkExport(m, exportDescribe, wasm.Sig("", ""), false)
}

func abiImport(im wasm.Import) (hostFunc, bool) {
	var method func(*abiSession, *invocation, []byte) (int, error)
	typ := wasm.Sig("ii", "i")
	switch {
	case im.Module != abiModule:
	case im.Name == "read":
		method = (*abiSession).read
	case im.Name == "call":
		method = (*abiSession).call
	case im.Name == "reply":
		method, typ = (*abiSession).reply, wasm.Sig("ii", "")
	}
	return hostFunc{typ, func(inv *invocation, stack []uint64) error {
		buf, err := inv.span(uint32(stack[0]), uint32(stack[1]))
		if err != nil {
			return err
		}
		n, err := method(inv.instance.session.(*abiSession), inv, buf)
		stack[0] = uint64(n)
		return err
	}}, method != nil
}

// abiSession is the exchange of frames in one call. None of it outlasts the call.
type abiSession struct {
	entered bool
	pending []byte
	final   []byte // not nil once the guest has replied
}

func (s *abiSession) clone() session { return &abiSession{} }
func (s *abiSession) held() int64    { return 0 }
func (s *abiSession) end()           { *s = abiSession{} }

func (s *abiSession) print(inv *invocation, stream wasi.Stream, text []byte) error {
	return inv.log(stream, text)
}

func (s *abiSession) enter(inv *invocation) ([]byte, error) {
	s.entered = true
	if err := s.offer(inv.call.Request); err != nil {
		return nil, err
	}
	export := exportHandle
	if inv.describing {
		export = exportDescribe
	}
	if err := inv.run(export, uint64(len(s.pending))); err != nil {
		return nil, err
	}
	if s.final == nil {
		return nil, fault(KindNoReply, "returned without a reply")
	}
	return s.final, nil
}

func (s *abiSession) offer(frame []byte) error {
	if len(frame) > math.MaxInt32 {
		return mishap(KindHost, nil, "cannot be given a frame of %d bytes", len(frame))
	}
	s.pending = frame
	return nil
}

func (s *abiSession) read(_ *invocation, buf []byte) (int, error) {
	if len(s.pending) <= len(buf) {
		copy(buf, s.pending)
	}
	return len(s.pending), nil
}

func (s *abiSession) call(inv *invocation, frame []byte) (int, error) {
	if s.final != nil {
		return 0, fault(KindSecondReply, "called the host after its reply")
	}
	if err := inv.checkOutput(len(frame)); err != nil {
		return 0, err
	}
	answer, err := inv.callHost(bytes.Clone(frame))
	if err != nil {
		return 0, err
	}
	return len(answer), s.offer(answer)
}

func (s *abiSession) reply(inv *invocation, frame []byte) (int, error) {
	switch {
	case !s.entered:
		return 0, fault(KindSecondReply, "replied while initialising, before any request")
	case s.final != nil:
		return 0, fault(KindSecondReply, "replied a second time")
	}
	if err := inv.checkOutput(len(frame)); err != nil {
		return 0, err
	}
	s.final = append([]byte{}, frame...)
	return 0, nil
}
