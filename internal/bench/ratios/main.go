// Command ratios passes the output of `go test -bench` through, and then sets
// each sub-benchmark named lamina beside its siblings, which are its baselines.
package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

func main() {
	if err := report(os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

var (
	result = regexp.MustCompile(`^Benchmark(\S+?)(?:-\d+)?\s+\d+\s`)
	// timing is a benchmark's own time, or that of one side when several took turns.
	timing = regexp.MustCompile(`([\d.]+) (?:(\S+)-)?ns/op`)
)

func report(in io.Reader, out io.Writer) error {
	var names []string
	times := map[string][]float64{}
	pkg, failed := "", false
	lines := bufio.NewScanner(in)
	for lines.Scan() {
		line := lines.Text()
		fmt.Fprintln(out, line)
		failed = failed || strings.HasPrefix(line, "FAIL")
		if name, ok := strings.CutPrefix(line, "pkg: "); ok {
			pkg = path.Base(name)
		} else if m := result.FindStringSubmatch(line); m != nil {
			for _, t := range timing.FindAllStringSubmatch(line, -1) {
				name := path.Join(pkg+": "+m[1], t[2])
				if times[name] == nil {
					names = append(names, name)
				}
				ns, _ := strconv.ParseFloat(t[1], 64) // The pattern admits only numbers.
				times[name] = append(times[name], ns)
			}
		}
	}
	isLamina := func(name string) bool { return strings.HasPrefix(path.Base(name), "lamina") }
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nMedians\tµs\tbaseline\tµs\ttimes as fast")
	for _, own := range names {
		for _, other := range names {
			if isLamina(own) && !isLamina(other) && path.Dir(own) == path.Dir(other) {
				a, b := median(times[own]), median(times[other])
				fmt.Fprintf(table, "%s\t%.2f\t%s\t%.2f\t%.2f\n", own, a/1000, path.Base(other), b/1000, b/a)
			}
		}
	}
	if err := errors.Join(lines.Err(), table.Flush()); err != nil || !failed {
		return err
	}
	return errors.New("a benchmark failed")
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}
