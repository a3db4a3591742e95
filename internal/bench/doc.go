// Package bench holds the benchmarks of the command as a whole. docs/performance.md gives their method and figures.
package bench
