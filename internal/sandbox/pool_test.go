package sandbox

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/wasmtest"
)

// hold starts a call that stays inside its host call until the returned function ends it.
func hold(t *testing.T, p *Plugin, call Call) (finish func() (Result, error)) {
	entered, proceed, done := make(chan struct{}), make(chan struct{}), make(chan struct{})
	call.OnCall = func(_ context.Context, frame []byte) ([]byte, error) {
		close(entered)
		<-proceed
		return frame, nil
	}
	var result Result
	var err error
	go func() {
		defer close(done)
		result, err = p.Invoke(context.Background(), call)
	}()
	select {
	case <-entered:
	case <-done:
		t.Fatalf("the call ended before its host call: %v", err)
	}
	return func() (Result, error) {
		close(proceed)
		<-done
		return result, err
	}
}

func mirror(_ context.Context, frame []byte) ([]byte, error) { return frame, nil }

func TestConcurrentCallsKeepApart(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.probe(Spec{Limits: Limits{Instances: 3}})
		var wg sync.WaitGroup
		for worker := range 8 {
			wg.Go(func() {
				for i := range 25 {
					word := fmt.Sprint(worker, "-", i)
					result, err := p.Invoke(t.Context(), script("echo "+word, "count"))
					assert.NoError(t, err)
					assert.Equal(t, word+"\n1", string(result.Reply))
				}
			})
		}
		wg.Wait()
		require.LessOrEqual(t, len(idle(p)), 3)
	})
}

func TestAFullPoolMakesCallersWait(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.load(wasmtest.Plugin(relay), Spec{Limits: Limits{Instances: 1, Timeout: 250 * time.Millisecond}})
		finish := hold(t, p, Call{})
		require.ErrorContains(t, r.failure(p, Call{OnCall: mirror}, KindBusy), "limits.instances (1)")
		_, _ = finish()

		p = r.load(wasmtest.Plugin(relay), Spec{Limits: Limits{Instances: 1}})
		finish = hold(t, p, Call{})
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		_, err := p.Invoke(ctx, Call{OnCall: mirror})
		require.ErrorIs(t, err, context.DeadlineExceeded)
		time.AfterFunc(10*time.Millisecond, func() { _, _ = finish() })
		require.Equal(t, "next", r.call(p, Call{Request: []byte("next"), OnCall: mirror}))
	})
}

func TestPluginsThatCallPluginsCannotDeadlock(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		h, one := r.host(Options{}), Spec{Limits: Limits{Instances: 1}}
		plugins := []*Plugin{r.loadOn(h, wasmtest.Plugin(relay).Bytes(), one), r.loadOn(h, wasmtest.Plugin(relay).Bytes(), one)}
		// Each holds its own only place before it calls the other, and so on down.
		var holding, done sync.WaitGroup
		holding.Add(2)
		var descend func(ctx context.Context, turn, depth, bottom int) (Result, error)
		descend = func(ctx context.Context, turn, depth, bottom int) (Result, error) {
			return plugins[turn%2].Invoke(ctx, Call{OnCall: func(ctx context.Context, _ []byte) ([]byte, error) {
				if depth == 0 {
					holding.Done()
					holding.Wait()
				}
				if depth == bottom {
					return []byte("bottom"), nil
				}
				result, err := descend(ctx, turn+1, depth+1, bottom)
				return result.Reply, err
			}})
		}
		for turn := range 2 {
			done.Go(func() {
				result, err := descend(t.Context(), turn, 0, 10)
				assert.NoError(t, err)
				assert.Equal(t, "bottom", string(result.Reply))
			})
		}
		done.Wait()
		require.Len(t, idle(plugins[0]), 1, "what nested calls added is not kept")

		_, err := descend(t.Context(), 0, 1, -1)
		require.ErrorContains(t, err, "through more than 32 plugins")
	})
}

func TestNestedGuestsEachHaveAWholeStack(t *testing.T) {
	guest := wasmtest.Plugin("i32.const 10000 call $down" + replyEmpty).With(wasmtest.Func{Name: "down", Sig: "i:",
		Body: "local.get 0 if local.get 0 i32.const 1 i32.sub call $down else" + callOut + "end"})
	onEngines(t, func(t *testing.T, r rig) {
		p, depth := r.load(guest, Spec{}), 0
		var again func(context.Context, []byte) ([]byte, error)
		again = func(ctx context.Context, _ []byte) (_ []byte, err error) {
			if depth++; depth < maxDepth {
				_, err = p.Invoke(ctx, Call{OnCall: again})
			}
			return nil, err
		}
		r.call(p, Call{OnCall: again})
		require.Equal(t, maxDepth, depth)
	})
}

func TestIdlePoolsShrink(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.loadOn(r.host(Options{IdleTimeout: 20 * time.Millisecond}), wasmtest.Plugin(relay).Bytes(), Spec{})
		onTwoInstances(r, p)
		require.Eventually(t, func() bool { return len(idle(p)) == 0 }, 10*time.Second, time.Millisecond)
		require.Equal(t, "again", r.call(p, Call{Request: []byte("again"), OnCall: mirror}))
	})
}

// counter makes a host call, and replies with how many calls its instance has had. It traps on any request.
func counter() wasmtest.Module {
	m := wasmtest.Plugin(ifAsked + "unreachable end" + callOut +
		"i32.const 0 i32.const 0 i32.load i32.const 1 i32.add i32.store i32.const 0 i32.const 1 call $reply")
	m.Data = "0"
	return m
}

func (r rig) counts(p *Plugin, keys ...string) (counts string) {
	r.Helper()
	for _, key := range keys {
		counts += r.call(p, Call{Key: key, OnCall: mirror})
	}
	return counts
}

func TestInstanceModes(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		require.Equal(t, "111", r.counts(r.load(counter(), Spec{}), "a", "a", "a"))
		for _, mode := range []string{PerRun, PerPrincipal} {
			p := r.load(counter(), Spec{Instance: mode})
			require.Equal(t, "1213211", r.counts(p, "a", "a", "b", "a", "b", "", ""), mode)
			p.Release("a")
			p.Release("unknown")
			require.Equal(t, "113", r.counts(p, "c", "a", "b"))

			r.fails(p, Call{Key: "b", Request: []byte("trap")}, KindTrap)
			require.Equal(t, "1", r.counts(p, "b"), "a failed instance is not kept")

			finish := hold(t, p, Call{Key: "b"})
			p.Release("b")
			result, err := finish()
			require.NoError(t, err)
			require.Equal(t, "21", string(result.Reply)+r.counts(p, "b"))
		}
	})
}

func TestKeyedInstancesAreBounded(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		runs := r.load(counter(), Spec{Instance: PerRun, Limits: Limits{Keyed: 2}})
		r.counts(runs, "a", "b")
		require.ErrorContains(t, r.failure(runs, Call{Key: "c"}, KindBusy), "limits.keyed_instances (2)")
		runs.Release("a")
		require.Equal(t, "12", r.counts(runs, "c", "b"))

		principals := r.load(counter(), Spec{Instance: PerPrincipal, Limits: Limits{Keyed: 2}})
		require.Equal(t, "112131", r.counts(principals, "a", "b", "a", "c", "a", "b"), "the one used longest ago makes room")
	})
}

func TestCallsWithOneKeyTakeTurns(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		p := r.probe(Spec{Instance: PerRun})
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() {
				_, err := p.Invoke(t.Context(), Call{Key: "run", Request: []byte("count")})
				assert.NoError(t, err)
			})
		}
		wg.Wait()
		require.Equal(t, "21", r.call(p, Call{Key: "run", Request: []byte("count")}))
	})
}

func TestACircleOfKeyedCallsIsRefusedAtOnce(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		h, spec := r.host(Options{}), Spec{Instance: PerRun, Limits: Limits{Timeout: time.Hour}}
		a, b := r.loadOn(h, counter().Bytes(), spec), r.loadOn(h, counter().Bytes(), spec)
		nest := func(outer, inner *Plugin, innerKey string, ready func()) (nested error) {
			_, err := outer.Invoke(t.Context(), Call{Key: "run", OnCall: func(ctx context.Context, _ []byte) ([]byte, error) {
				ready()
				_, nested = inner.Invoke(ctx, Call{Key: innerKey, OnCall: mirror})
				return nil, nil
			}})
			assert.NoError(t, err)
			return nested
		}
		require.NoError(t, nest(a, a, "another run", func() {}))
		require.ErrorContains(t, nest(a, a, "run", func() {}), "waiting for this very call")

		var holding, done sync.WaitGroup
		holding.Add(2)
		both := func() { holding.Done(); holding.Wait() }
		var first, second error
		done.Go(func() { first = nest(a, b, "run", both) })
		done.Go(func() { second = nest(b, a, "run", both) })
		done.Wait()
		require.ElementsMatch(t, []Kind{KindBusy, ""}, []Kind{KindOf(first), KindOf(second)})
	})
}

func TestTheBreakerOpensAndCloses(t *testing.T) {
	r := rig{t, EngineWazero}
	p := r.load(counter(), Spec{BreakerThreshold: 2, BreakerCooldown: time.Hour})
	good, bad := Call{Caller: "ann", OnCall: mirror}, Call{Caller: "ann", Request: []byte("trap")}
	coolDown := func() { p.breaker.circuits["ann"].retryAt = time.Now() }

	r.fails(p, bad, KindTrap)
	r.call(p, good)
	r.fails(p, bad, KindTrap)
	r.fails(p, bad, KindTrap)
	require.ErrorContains(t, r.failure(p, good, KindBreakerOpen), "failed 2 times in a row (last: trap)")
	r.call(p, Call{Caller: "bob", OnCall: mirror})
	r.fails(p, good, KindBreakerOpen)

	coolDown()
	r.fails(p, bad, KindTrap)
	r.fails(p, good, KindBreakerOpen)

	coolDown()
	r.fails(p, Call{Caller: "ann", Budget: &tank{1}}, KindFuelBudget) // proves nothing, so the next call is a probe too
	finish := hold(t, p, good)
	r.fails(p, good, KindBreakerOpen)
	_, err := finish()
	require.NoError(t, err)
	r.fails(p, bad, KindTrap)
	r.call(p, good)
}

func TestTheBreakerRemembersFewCallers(t *testing.T) {
	var b breaker
	b.init(1, time.Hour)
	for i := range 2 * maxCircuits {
		b.record(strconv.Itoa(i), false, fault(KindTrap, "trapped"))
	}
	require.Len(t, b.circuits, maxCircuits)
}

func TestOnlyThePluginsOwnFaultsOpenTheBreaker(t *testing.T) {
	r := rig{t, EngineWazero}
	background := context.Background()
	spinning := wasmtest.Plugin(callOut + spin)
	command := wasmtest.Module{Funcs: []wasmtest.Func{{Name: "_start", Body: "i32.const 1 call $proc_exit"}}}.WASI("proc_exit", "i:")
	cancelled, cancel := context.WithCancel(background)
	defer cancel()
	cases := []struct {
		name     string
		guest    wasmtest.Module
		ctx      context.Context
		deadline time.Duration
		call     Call
		kind     Kind
		opens    bool
	}{
		{"its own time limit", spinning, background, time.Hour, Call{OnCall: mirror}, KindTimeout, true},
		{"a caller's deadline", spinning, background, 20 * time.Millisecond, Call{OnCall: mirror}, KindTimeout, false},
		{"a caller's fuel", spinning, background, time.Hour, Call{OnCall: mirror, Budget: &tank{100}}, KindFuelBudget, false},
		{"cancellation", spinning, cancelled, time.Hour, Call{OnCall: func(context.Context, []byte) ([]byte, error) {
			cancel()
			return nil, nil
		}}, KindCancelled, false},
		{"a failed host call", spinning, background, time.Hour, Call{OnCall: func(context.Context, []byte) ([]byte, error) {
			return nil, errors.Join(fault(KindTrap, "is another plugin"))
		}}, KindHost, false},
		{"a slow host call", spinning, background, time.Hour, Call{OnCall: func(ctx context.Context, _ []byte) ([]byte, error) {
			<-ctx.Done()
			return nil, nil
		}}, KindTimeout, false},
		{"a command's exit status", command, background, time.Hour, Call{}, KindExit, false},
	}
	for _, c := range cases {
		p := r.load(c.guest, Spec{BreakerThreshold: 1, Limits: Limits{Timeout: 300 * time.Millisecond}})
		ctx, cancel := context.WithTimeout(c.ctx, c.deadline)
		_, err := p.Invoke(ctx, c.call)
		cancel()
		require.Equal(t, c.kind, KindOf(err), c.name)
		_, err = p.Invoke(background, Call{Budget: &tank{1}})
		require.Equal(t, c.opens, KindOf(err) == KindBreakerOpen, c.name)
	}
}
