package sandbox

import (
	"errors"

	"github.com/lamina-run/lamina/internal/sandbox/wasi"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

const exportCommand = "_start"

func commandConvention() convention {
	return convention{
		check:        func(m *wasm.Module) error { return checkExport(m, exportCommand, wasm.Sig("", ""), true) },
		initializers: func(*wasm.Module, bool) ([]string, error) { return nil, nil },
		stateless:    true,
		newSession:   func() session { return &commandSession{} },
	}
}

// commandSession runs a WASI command, whose reply is its stdout.
type commandSession struct {
	stdout []byte // nil unless the command is running
}

func (s *commandSession) clone() session { return &commandSession{} }
func (s *commandSession) held() int64    { return 0 }
func (s *commandSession) end()           { s.stdout = nil }

func (s *commandSession) print(inv *invocation, stream wasi.Stream, text []byte) error {
	if stream != wasi.Stdout || s.stdout == nil {
		return inv.log(stream, text)
	}
	if err := inv.checkOutput(len(s.stdout) + len(text)); err != nil {
		return err
	}
	s.stdout = append(s.stdout, text...)
	return nil
}

func (s *commandSession) enter(inv *invocation) ([]byte, error) {
	s.stdout = []byte{}
	err := inv.run(exportCommand)
	stdout := s.stdout
	exit, exited := errors.AsType[wasi.Exit](err)
	if err == nil || exited && exit == 0 {
		return stdout, nil
	}
	// What a failed command printed is no reply, but it may be the only explanation.
	_ = inv.log(wasi.Stdout, stdout)
	if exited {
		// A command says no with its status, so that is no fault.
		failure := exitError(exit)
		failure.excused = true
		return nil, failure
	}
	return nil, err
}
