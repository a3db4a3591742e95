package expr_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/internal/jsonv"
)

func TestBadConditionsAreRefusedAtLoad(t *testing.T) {
	for _, c := range []struct {
		scope        expr.Scope
		source, want string
	}{
		{expr.Edge, "control.halt_pipline", `did you mean "halt_pipeline"?`},
		{expr.Edge, "control.halt_pipeline == 'yes'", "no matching overload"},
		{expr.Edge, "context.C9.x == 1", "undefined field 'C9'"},
		{expr.Edge, "tool.action == 'read'", "the variables here are context, control"},
		{expr.Edge, "control.branch_to", "must give true or false"},
		{expr.Edge, "context.C2.x ==", "column 16: Syntax error"},
		{expr.Edge, "context.C5.Execution.mode != 'restrictd'", `did you mean "restricted"?`},
		{expr.Edge, "context.C0.intent.matches('(')", "invalid matches argument"},
		{expr.Policy, "tool.action in ['write', 'irreversable']", `did you mean "irreversible"?`},
		{expr.Policy, "principal.role == 'x'", `did you mean "roles"?`},
	} {
		var r conf.Report
		assert.Nil(t, expr.NewCompiler(1000).Condition(c.scope, c.source, conf.Pos{File: "f", Line: 3}, &r))
		assert.ErrorContains(t, r.Err(), "f:3: bad CEL")
		assert.ErrorContains(t, r.Err(), c.want)
	}
}

func vars(t testing.TB) *expr.Vars {
	input, err := jsonv.Parse([]byte(`{"n":3,"x":1.50,"big":18446744073709551615,"list":[1,{"k":2}],"s":"Hi","nil":null}`), 8)
	require.NoError(t, err)
	var d bundle.Delta
	d.Set(input, "C2", "input")
	return &expr.Vars{Context: bundle.Empty().Apply(d), Principal: expr.PrincipalRecord("local", []string{"admin"}, nil)}
}

func TestValuesKeepTheirJSONMeaning(t *testing.T) {
	for source, want := range map[string]string{
		"input.n + 1": "4",
		"input.n > 2.5 && input.x < 2 && input.n == 3.0": "true",
		"input.big":                                "18446744073709551615",
		"input.list":                               `[1,{"k":2}]`,
		"input.list[1].k":                          "2",
		"2 in input.list || 1 in input.list":       "true",
		"{'a': [input.s.lowerAscii(), input.nil]}": `{"a":["hi",null]}`,
		"input.?absent.orValue('none')":            `"none"`,
		"input.?absent":                            "null",
		"context.C2.Task.input.x":                  "1.5",
		"'admin' in principal.roles && principal.scopes == []": "true",
		"has(context.C3.anything)":                             "false",
	} {
		var r conf.Report
		p := expr.NewCompiler(1000).Value(expr.Step, source, conf.Pos{}, &r)
		require.NoError(t, r.Err())
		got, err := p.Eval(vars(t))
		require.NoError(t, err, source)
		assert.Equal(t, want, string(jsonv.Append(nil, got)), source)
	}
}

func TestAnythingButTrueOrFalseIsAnError(t *testing.T) {
	for _, source := range []string{"input.s", "input.absent == 1", "input.n / 0 == 1", "input.s > 1"} {
		holds, err := expr.NewCompiler(1000).Condition(expr.Step, source, conf.Pos{}, &conf.Report{}).Holds(vars(t))
		assert.Error(t, err, source)
		assert.False(t, holds)
	}
}

func FuzzCompile(f *testing.F) {
	f.Add("context.C2.Task.input.list.exists(x, x == 1) || control.halt_pipeline")
	f.Add("context.C5.mode in ['full']")
	v := vars(f)
	f.Fuzz(func(t *testing.T, source string) {
		var r conf.Report
		p := expr.NewCompiler(1000).Value(expr.Edge, source, conf.Pos{}, &r)
		if require.Equal(t, p == nil, r.Err() != nil); p != nil {
			out, _ := p.Eval(v)
			require.NoError(t, jsonv.Check(out, 1000))
		}
	})
}
