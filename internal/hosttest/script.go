package hosttest

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/plugin"
)

// script is the config of builtin:script, which does as its entry says.
type script struct {
	// Meet waits until this many scripts with the same Meeting are under way.
	Meet    int    `json:"meet"`
	Meeting string `json:"meeting"`
	SleepMS int    `json:"sleep_ms"`
	// Calls are made in order, or all at once with Together. Each gives a layer a decision: "OK" or the error's code.
	Calls    []scriptCall `json:"calls"`
	Together bool         `json:"together"`
	// Strict fails the script when a call fails.
	Strict bool   `json:"strict"`
	Fail   string `json:"fail"`
	Panic  bool   `json:"panic"`
	// FailFirst makes a tool's first calls fail in a way that may be retried.
	FailFirst int `json:"fail_first"`

	// Result is a tool's. Without one it returns its arguments, or what its last call gave.
	Result any `json:"result"`

	Delta     map[string]any `json:"delta"`
	Control   abi.Control    `json:"control"`
	Decisions []abi.Decision `json:"decisions"`
	// Show adds the decision SAW, whose reason is the context that the layer was given.
	Show bool `json:"show"`
}

type scriptCall struct {
	Tool    string         `json:"tool"`
	Profile string         `json:"profile"`
	Args    map[string]any `json:"args"`
	Times   int            `json:"times"`
}

type meeting struct {
	arrived int
	full    chan struct{}
}

func (w *scripts) enter(s *script) (met <-chan struct{}, leave func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running++
	w.peak = max(w.peak, w.running)
	m := w.meetings[s.Meeting]
	if m == nil || s.Meet == 0 {
		m = &meeting{full: make(chan struct{})}
	}
	if m.arrived++; m.arrived >= s.Meet {
		close(m.full)
	}
	if s.Meet > 0 {
		if w.meetings[s.Meeting] = m; m.arrived >= s.Meet {
			delete(w.meetings, s.Meeting)
		}
	}
	return m.full, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.running--
	}
}

// play does what layers and tools have in common.
func (w *scripts) play(ctx context.Context, host *plugin.Host, s *script) (last any, decisions []abi.Decision, err error) {
	met, leave := w.enter(s)
	defer leave()
	select {
	case <-met:
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	if s.SleepMS > 0 {
		select {
		case <-time.After(time.Duration(s.SleepMS) * time.Millisecond):
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
	var mu sync.Mutex
	var group sync.WaitGroup
	for _, call := range s.Calls {
		for range max(1, call.Times) {
			group.Go(func() {
				result, callErr := host.Call(ctx, call.Profile, call.Tool, call.Args)
				mu.Lock()
				defer mu.Unlock()
				d := abi.Decision{Code: "OK", Reason: call.Tool}
				if refusal, ok := errors.AsType[*abi.Error](callErr); ok {
					if d = (abi.Decision{Code: string(refusal.Code), Reason: refusal.Message + " | " + refusal.Hint}); s.Strict {
						err = callErr
					}
				}
				last, decisions = result, append(decisions, d)
			})
			if !s.Together {
				group.Wait()
			}
		}
	}
	group.Wait()
	if s.Panic {
		panic("as scripted")
	}
	if s.Fail != "" {
		err = errors.New(s.Fail)
	}
	return last, decisions, err
}

func (w *scripts) layer(ctx context.Context, host *plugin.Host, req abi.LayerRequest) (abi.LayerResult, error) {
	var s script
	if err := jsonv.Into(req.Config, &s); err != nil {
		return abi.LayerResult{}, err
	}
	_, decisions, err := w.play(ctx, host, &s)
	if s.Show {
		decisions = append(decisions, abi.Decision{Code: "SAW", Reason: string(jsonv.Append(nil, req.Context))})
	}
	return abi.LayerResult{Decisions: append(decisions, s.Decisions...), Delta: s.Delta, Control: s.Control}, err
}

func (w *scripts) tool(ctx context.Context, host *plugin.Host, req abi.ToolRequest) (any, error) {
	var s script
	if err := jsonv.Into(req.Config, &s); err != nil {
		return nil, err
	}
	w.mu.Lock()
	w.calls = append(w.calls, req.Tool)
	times := 0
	for i := 0; s.FailFirst > 0 && i < len(w.calls); i++ {
		if w.calls[i] == req.Tool {
			times++
		}
	}
	w.mu.Unlock()
	if s.FailFirst > 0 && times <= s.FailFirst {
		return nil, abi.Errorf(accp.ToolExecFailed, "not yet")
	}
	last, _, err := w.play(ctx, host, &s)
	switch {
	case s.Result != nil:
		return s.Result, err
	case s.Calls != nil:
		return last, err
	}
	return req.Args, err
}
