package plugintest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// The bounds of one measurement.
const (
	MaxBenchTime  = 10 * time.Minute
	MaxBenchCalls = 5_000_000
)

// Measurement is what calls of one case cost, made one after another.
type Measurement struct {
	Plugin string `json:"plugin"`
	Case   string `json:"case"`
	Calls  int    `json:"calls"`
	// CallsPerSecond is over the whole time, so work that the host does between calls counts.
	CallsPerSecond float64 `json:"calls_per_second"`
	Latency        Latency `json:"latency_us"`
	// Fuel is the median of a call, and MemoryBytes the most that the guest had.
	Fuel        int64 `json:"fuel"`
	MemoryBytes int64 `json:"memory_bytes"`
}

// Latency is in microseconds.
type Latency struct {
	Min float64 `json:"min"`
	P50 float64 `json:"p50"`
	P90 float64 `json:"p90"`
	P99 float64 `json:"p99"`
	Max float64 `json:"max"`
}

// Bench calls each case for a time, or until it has made a number of calls.
// A case must pass first, and one that expects an error is left out.
func (s *Suite) Bench(ctx context.Context, opts Options, each time.Duration, calls int, report func(Measurement)) error {
	return s.each(ctx, opts, func(r *runner, c *testCase) error {
		if c.expect.Error != nil {
			return nil
		}
		details, subject, err := r.try(ctx, c)
		if err != nil {
			return err
		} else if len(details) > 0 {
			return fmt.Errorf("%s: %s fails, so it was not timed\n  %s", s.Name, c.Name, strings.Join(details, "\n  "))
		}
		m, err := r.measure(ctx, subject, c, each, calls)
		if err == nil {
			report(m)
		}
		return err
	})
}

// measure times the invocation: frames, sandbox and restore, and any calls that
// the plugin makes. The checks and records of the outer call are a run's cost, not the plugin's.
func (r *runner) measure(ctx context.Context, s *subject, c *testCase, each time.Duration, calls int) (Measurement, error) {
	m, in := Measurement{Plugin: r.suite.Name, Case: c.Name}, r.inputOf(c)
	var took []time.Duration
	var fuel []int64
	began := time.Now()
	for m.Calls == 0 || m.Calls < calls && time.Since(began) < each {
		m.Calls++
		self, f := s.start(&notebook{}, in, m.Calls).As(ownProfile)
		if f != nil {
			return m, f
		}
		var err error
		started := time.Now()
		if s.tool != nil {
			_, err = s.tool.Handler.Call(ctx, self, in.args)
		} else {
			_, err = s.runLayer(ctx, self, in)
		}
		s.gen.Release(self.Trace().RunID())
		took = append(took, time.Since(started))
		if faults := r.take().faults; err == nil && len(faults) > 0 {
			err = errors.New(faults[0])
		}
		if err != nil {
			return m, fmt.Errorf("%s: %s failed on call %d: %w", m.Plugin, c.Name, m.Calls, err)
		}
		used, memory := self.Usage()
		fuel, m.MemoryBytes = append(fuel, used), max(m.MemoryBytes, memory)
	}
	// A coarse clock may not have moved.
	m.CallsPerSecond = float64(m.Calls) / max(time.Since(began), time.Microsecond).Seconds()
	slices.Sort(took)
	slices.Sort(fuel)
	at := func(p int) float64 { return float64(percentile(took, p)) / float64(time.Microsecond) }
	m.Latency, m.Fuel = Latency{Min: at(0), P50: at(50), P90: at(90), P99: at(99), Max: at(100)}, percentile(fuel, 50)
	return m, nil
}

// percentile returns the least value that p in 100 of sorted do not exceed.
func percentile[T any](sorted []T, p int) T { return sorted[max(0, (len(sorted)*p+99)/100-1)] }
