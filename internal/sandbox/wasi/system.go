// Package wasi implements WASI preview 1 over granted folders and files.
//
// Each engine ships a WASI of its own, and neither will do. wazero's follows symlinks out of a
// mount, and Wasmtime's cannot be given a quota, a deadline or a Go writer. Neither can put its open
// files back as a snapshot had them. One implementation also means one set of rules to review.
package wasi

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"
)

// ModuleName is the module that guests import these functions from.
const ModuleName = "wasi_snapshot_preview1"

// ErrBadPointer ends a guest that passes a range outside its memory.
var ErrBadPointer = errors.New("a pointer is outside the guest's memory")

// Exit is the error with which proc_exit unwinds a guest.
type Exit uint32

func (e Exit) Error() string { return fmt.Sprintf("exit status %d", uint32(e)) }

// Config is what stays the same for all instances of a plugin.
type Config struct {
	Args, Env []string
	Grants    *Grants // nil for none
	OpenFiles int
	// Epoch is the monotonic clock's zero. It must precede any snapshot that an instance is given.
	Epoch time.Time
}

// Stream is stdout or stderr.
type Stream string

// The streams.
const (
	Stdout Stream = "stdout"
	Stderr Stream = "stderr"
)

// Console takes what a guest prints. An error ends the guest.
type Console interface {
	Print(stream Stream, text []byte) error
}

// Call is what changes from one invocation to the next.
type Call struct {
	Stdin    []byte
	Console  Console
	ReadOnly bool
}

// System is one instance's view of the world.
type System struct {
	config Config
	fds    []descriptor

	ctx     context.Context // the running call's
	call    Call
	roots   map[*mount]*os.Root
	written map[*mount]int64
}

// New returns a System with the standard streams and the preopened folders.
func New(config Config) *System {
	s := &System{config: config, roots: map[*mount]*os.Root{}, written: map[*mount]int64{}}
	if config.Grants == nil {
		s.config.Grants = &Grants{}
	}
	s.fds = []descriptor{{kind: kindStdin}, {kind: kindStdout}, {kind: kindStderr}}
	for _, dir := range s.config.Grants.preopens {
		s.fds = append(s.fds, descriptor{kind: kindDir, path: dir, preopen: true})
	}
	return s
}

// Begin starts a call. Whatever blocks in it ends with ctx.
func (s *System) Begin(ctx context.Context, call Call) { s.ctx, s.call = ctx, call }

// End closes everything that the call opened on the host. The guest's descriptors stay, and open
// again when next used, under that call's rights and on whatever file then has the name.
func (s *System) End() {
	for i := range s.fds {
		s.fds[i].suspend()
	}
	for _, root := range s.roots {
		_ = root.Close()
	}
	clear(s.roots)
	clear(s.written)
	s.ctx, s.call = nil, Call{}
}

// State is a guest's descriptors between calls.
type State struct{ fds []descriptor }

// Save returns the state after End.
func (s *System) Save() State { return State{slices.Clone(s.fds)} }

// Restore puts back a saved state after End.
func (s *System) Restore(state State) {
	clear(s.fds)
	s.fds = append(s.fds[:0], state.fds...)
}

// abort carries an error that ends the guest up to Func.Call, past code that deals in errnos.
type abort struct{ err error }

func (s *System) stopIfDone() {
	if err := s.ctx.Err(); err != nil {
		panic(abort{err})
	}
}
