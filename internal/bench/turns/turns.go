// Package turns times a piece of work beside its baselines. They take short
// turns, so that a machine whose speed drifts slows them all alike.
package turns

import (
	"testing"
	"time"
)

// Side is one way to do the work. Lamina's have names that start with "lamina".
type Side struct {
	Name string
	Work func() error
}

// turn is long enough to be sustained load, and short beside the drift of a shared machine.
const turn = 50 * time.Millisecond

// Compare reports each side's mean time as the metric NAME-ns/op.
func Compare(b *testing.B, sides ...Side) {
	b.Helper()
	spent, done := make([]time.Duration, len(sides)), make([]int, len(sides))
	for b.Loop() {
		for i, side := range sides {
			started, elapsed := time.Now(), time.Duration(0)
			// Batches grow, so that reading the clock is no part of work that takes nanoseconds.
			for batch := 1; elapsed < turn; {
				for range batch {
					if err := side.Work(); err != nil {
						b.Fatalf("%s: %v", side.Name, err)
					}
				}
				if done[i], elapsed = done[i]+batch, time.Since(started); elapsed < turn/10 {
					batch *= 2
				}
			}
			spent[i] += elapsed
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, side := range sides {
		b.ReportMetric(float64(spent[i].Nanoseconds())/float64(done[i]), side.Name+"-ns/op")
	}
}

// Alone times each side in a sub-benchmark of its own. It is for a baseline that
// allocates so much that turns would slow it: Go gives its memory back in between.
func Alone(b *testing.B, sides ...Side) {
	for _, side := range sides {
		b.Run(side.Name, func(b *testing.B) {
			for b.Loop() {
				if err := side.Work(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
