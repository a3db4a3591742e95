package plugintest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/host"
	"github.com/lamina-run/lamina/internal/sandbox"
)

// Options configures a run of a suite.
type Options struct {
	// Match keeps the cases whose names contain it.
	Match string
	// NoBuild leaves the module as it is. One that is older than its source is then an error.
	NoBuild bool
	// CacheDir holds compiled code. It is the workspace's if empty.
	CacheDir string
	// Progress, which may be nil, is told of builds.
	Progress io.Writer
}

// Result is how a case went.
type Result struct {
	Plugin string `json:"plugin"`
	Case   string `json:"case"`
	// Place is the case's file and line.
	Place  string `json:"place"`
	Passed bool   `json:"passed"`
	// Details says how a case that failed differs from what was expected.
	Details []string `json:"details,omitempty"`
}

// runner holds what a suite's cases share.
type runner struct {
	*world
	suite   *Suite
	scratch string
	sandbox *sandbox.Host
	stage   stage
	// module is the file that is run. kind is empty if it is not WebAssembly, as for a manifest.
	module, kind string
}

// each calls use for the cases that opts picks. A conf.Faults means that the cases do not fit the module.
func (s *Suite) each(ctx context.Context, opts Options, use func(*runner, *testCase) error) (err error) {
	cases := slices.DeleteFunc(slices.Clone(s.file.Cases), func(c *testCase) bool {
		return !strings.Contains(c.Name, opts.Match) || s.onlyTool != "" && (c.isLayer || s.subjectName(c) != s.onlyTool)
	})
	if len(s.file.Cases) == 0 {
		return fmt.Errorf("%w in %s; list some under cases", ErrNoCases, s.File)
	} else if len(cases) == 0 {
		return nil
	}
	r := &runner{suite: s, world: &world{}}
	if r.scratch, err = os.MkdirTemp("", "lamina-test-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.close(), os.RemoveAll(r.scratch)) }()
	if r.module, err = r.build(ctx, opts); err != nil {
		return err
	}
	r.kind = kindOf(r.module)
	if len(s.file.Fetch) > 0 || slices.ContainsFunc(cases, func(c *testCase) bool { return len(c.Fetch) > 0 }) {
		if err := r.listen(ctx); err != nil {
			return err
		}
	}
	if r.sandbox, err = host.NewSandbox(s.space.dir, opts.CacheDir); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.stage.close(), r.sandbox.Close()) }()
	for _, c := range cases {
		r.begin(s.file, c)
		if err := errors.Join(use(r, c), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// Test runs the cases in order, and reports each as it ends.
func (s *Suite) Test(ctx context.Context, opts Options, report func(Result)) error {
	return s.each(ctx, opts, func(r *runner, c *testCase) error {
		details, _, err := r.try(ctx, c)
		if err != nil || ctx.Err() != nil {
			return err
		}
		if !c.expect.asserts() {
			details = append([]string{"the case asserts nothing; say under expect what it should give"}, details...)
		}
		report(Result{Plugin: s.Name, Case: c.Name, Place: c.Pos().String(), Passed: len(details) == 0, Details: details})
		return nil
	})
}

// try runs a case once, and returns how it differs from what it expects.
func (r *runner) try(ctx context.Context, c *testCase) ([]string, *subject, error) {
	s, err := r.prepare(ctx, c)
	if err != nil {
		return nil, nil, err
	}
	o := r.invoke(ctx, s, c)
	details := r.judge(&c.expect, o)
	if len(details) == 0 {
		return nil, s, nil
	}
	for _, line := range o.log[:min(len(o.log), maxDifferences)] {
		details = append(details, "log: "+line)
	}
	return slices.Concat(details, o.notes, []string{"it ran with " + s.origin}), s, nil
}

// patched returns a context with a delta of the file applied.
func (r *runner) patched(b *bundle.Bundle, n *conf.Node) *bundle.Bundle {
	patch, _ := r.value(n).(map[string]any)
	delta, _ := bundle.ParseDelta(patch, maxDepth) // Checked with the file.
	return b.Apply(delta)
}
