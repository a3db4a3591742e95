package ledger

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/oklog/ulid/v2"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

// typicalRun is 45 records of 600 bytes.
func typicalRun() [][]byte {
	records := make([][]byte, 45)
	for i := range records {
		records[i] = fmt.Appendf(nil, `{"id":"run_x.%02d","corr":"c","payload":"%s"}`, i, strings.Repeat("x", 559))
	}
	return records
}

// spread calls do n times over the given number of goroutines.
func spread(b *testing.B, n, writers int, do func() error) {
	var started atomic.Int64
	var g errgroup.Group
	for range writers {
		g.Go(func() (err error) {
			for err == nil && started.Add(1) <= int64(n) {
				err = do()
			}
			return err
		})
	}
	require.NoError(b, g.Wait())
}

func (f *fixture) appendTypical(records [][]byte) error {
	id := ulid.Make().String()
	run := testRun(id)
	run.Corr, run.TaskID = id[16:]+"-corr", id[18:]+"-task" // Callers' ids come in no order.
	return f.Append(context.Background(), run, records)
}

// The baseline is as durable, with one transaction a run and no tree, index or signature.
func BenchmarkAppend(b *testing.B) {
	records := typicalRun()
	b.Run("lamina", func(b *testing.B) {
		f := fresh(b)
		b.ResetTimer()
		spread(b, b.N, 32, func() error { return f.appendTypical(records) })
		b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "runs/s")
	})
	b.Run("plain-sqlite", func(b *testing.B) {
		db := fresh(b).db()
		db.SetMaxOpenConns(1)
		_, err := db.Exec(`PRAGMA synchronous = FULL; CREATE TABLE plain (body TEXT)`)
		require.NoError(b, err)
		insert, err := db.Prepare(`INSERT INTO plain VALUES (?)` + strings.Repeat(`, (?)`, len(records)-1))
		require.NoError(b, err)
		args := make([]any, len(records))
		for i, record := range records {
			args[i] = record
		}
		b.ResetTimer()
		spread(b, b.N, 32, func() error {
			_, err := insert.Exec(args...)
			return err
		})
		b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "runs/s")
	})
}

func BenchmarkAppendAlone(b *testing.B) {
	f, records := fresh(b), typicalRun()
	for b.Loop() {
		require.NoError(b, f.appendTypical(records))
	}
}

func BenchmarkVerify(b *testing.B) {
	const runs = 1000
	f, records := fresh(b), typicalRun()
	spread(b, runs, 32, func() error { return f.appendTypical(records) })
	for b.Loop() {
		f.verified()
	}
	b.ReportMetric(float64(b.N*runs*len(records))/b.Elapsed().Seconds(), "records/s")
}

// Each lookup should cost about the same at either size.
func BenchmarkLookups(b *testing.B) {
	for _, runs := range []int{200, 2000} {
		f, records := fresh(b), typicalRun()
		spread(b, runs, 32, func() error { return f.appendTypical(records) })
		b.Run(fmt.Sprint(runs*len(records), "-records"), func(b *testing.B) {
			for ctx := b.Context(); b.Loop(); {
				latest, err := f.Latest(ctx, 20)
				require.NoError(b, err)
				found, err := f.Runs(ctx, latest[9].Corr)
				require.NoError(b, err)
				_, err = f.Records(ctx, found[0].ID)
				require.NoError(b, err)
				_, _, err = f.Find(ctx, "local", found[0].ID+".7")
				require.NoError(b, err)
			}
		})
	}
}
