package sandbox

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

func TestFramesPassBothWays(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		var sent []byte
		reply := r.call(r.load(wasmtest.Plugin(relay), Spec{}), Call{
			Request: []byte("a\x00\xffquestion"),
			OnCall: func(ctx context.Context, frame []byte) ([]byte, error) {
				_, timed := ctx.Deadline()
				require.True(t, timed)
				sent = frame
				return []byte("the answer, which is longer"), nil
			},
		})
		require.Equal(t, "the answer, which is longer", reply)
		require.Equal(t, "a\x00\xffquestion", string(sent), "the frame is the host's to keep")
	})
}

func TestReadCopiesOnlyAFrameThatFits(t *testing.T) {
	guest := wasmtest.Plugin("i32.const 4 i32.const 0 i32.const 4 call $read i32.store8 i32.const 0 i32.const 5 call $reply")
	guest.Data = "...."
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(guest, Spec{})
		require.Equal(t, "abcd\x04", r.ask(p, "abcd"))
		require.Equal(t, "....\x05", r.ask(p, "abcde"))
		require.Equal(t, "....\x00", r.ask(p))
	})
}

func TestAFailedHostCallEndsTheInvocation(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(wasmtest.Plugin(relay), Spec{})
		cause := errors.New("the ledger is full")
		err := r.failure(p, Call{OnCall: func(context.Context, []byte) ([]byte, error) { return nil, cause }}, KindHost)
		require.ErrorIs(t, err, cause)
		require.EqualError(t, err, "plugin guest made a host call that failed: the ledger is full")

		err = r.failure(p, Call{OnCall: func(context.Context, []byte) ([]byte, error) { panic("a bug") }}, KindHost)
		require.ErrorContains(t, err, "a bug")
		r.fails(p, Call{}, KindHostCalls)
	})
}

func TestDescribe(t *testing.T) {
	describing := func(body string) wasmtest.Module {
		return wasmtest.Replying("card").With(wasmtest.Func{Name: exportDescribe, Body: body})
	}
	onEngines(t, func(t *testing.T, r rig) {
		card, err := r.load(wasmtest.Plugin(echo), Spec{}).Describe(t.Context())
		require.NoError(t, err)
		require.Nil(t, card)

		card, err = r.load(describing("i32.const 0 i32.const 3 call $reply"), Spec{}).Describe(t.Context())
		require.NoError(t, err)
		require.Equal(t, "car", string(card))

		for body, want := range map[string]Kind{spin: KindFuel, "": KindNoReply, "i32.const 0 i32.const 0 call $call drop": KindHostCalls} {
			_, err = r.load(describing(body), Spec{Limits: Limits{Fuel: 1000}}).Describe(t.Context())
			require.Equal(t, want, KindOf(err))
		}

		dir := folder(t, map[string]string{"a.txt": "granted", "early.txt": "granted"})
		p := r.probe(Spec{Mounts: []Mount{{Host: dir, Guest: "/data"}}})
		card, err = p.Describe(t.Context())
		require.NoError(t, err)
		require.Regexp(t, `^probe\nerror: .*\nerror: .*$`, string(card), "it has no mounts")
		require.Equal(t, "granted", r.ask(p, "read /data/a.txt"))
	})
}

func TestGuestOutputGoesOnlyToTheLog(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p, log := r.probe(Spec{}), transcript{}
		require.Equal(t, "ok\nok", r.call(p, Call{Request: []byte("print out\nwarn err"), Log: log.log}))
		require.Equal(t, transcript{"stdout": "out", "stderr": "err"}, log)

		err := r.failure(p, Call{Request: []byte("panic private-words"), Log: log.log}, KindTrap)
		require.ErrorContains(t, err, "in its log")
		require.NotContains(t, err.Error(), "private-words")
		require.Contains(t, log["stderr"], "panic: private-words")
		require.Equal(t, "1", r.ask(p, "count"))
	})
}

func TestTheClockAndRandomnessAreReal(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.probe(Spec{})
		seen := map[string]bool{}
		for _, p := range []*Plugin{p, p, p, r.probe(Spec{})} {
			seen[r.ask(p, "random")] = true
		}
		require.Len(t, seen, 4, "neither a restore nor a new instance repeats random_get")

		start := time.Now()
		require.Equal(t, "ok", r.ask(p, "sleep 30"))
		now, err := strconv.ParseInt(r.ask(p, "now"), 10, 64)
		require.NoError(t, err)
		require.WithinRange(t, time.UnixMilli(now), start.Add(29*time.Millisecond), time.Now())
	})
}

func TestCommands(t *testing.T) {
	t.Setenv("LAMINA_HOST_ONLY", "1")
	onEngines(t, func(t *testing.T, r rig) {
		p := r.command(Spec{Name: "tool", Format: FormatWASI, Args: []string{"-v", "two words", ""}, Env: map[string]string{"B": "2", "A": "x=y"}})
		for range 2 {
			require.Equal(t, "tool|-v|two words|\nA=x=y|B=2\n1", r.ask(p, "args", "env", "count"))
		}
		require.Equal(t, "done", r.ask(p, "print done", "exit 0"))

		log := transcript{}
		err := r.failure(p, Call{Request: []byte("print half\nwarn reason\nexit 3"), Log: log.log}, KindExit)
		require.EqualValues(t, 3, err.ExitCode)
		require.EqualError(t, err, "plugin tool exited with status 3; what it printed is in its log")
		require.Equal(t, transcript{"stdout": "half", "stderr": "reason"}, log)
		require.Equal(t, "1", r.ask(p, "count"))
	})
}
