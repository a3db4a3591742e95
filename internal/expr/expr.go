// Package expr compiles and evaluates the CEL in stacks and in lamina.yaml.
// Expressions are type-checked at load and bounded in cost when they run.
package expr

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/ext"
	"github.com/google/cel-go/interpreter"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/textfile"
)

// Compiler makes Programs for one configuration. It is safe for concurrent use.
type Compiler struct {
	costLimit uint64

	mu       sync.Mutex
	envs     map[Scope]*cel.Env
	programs map[programKey]*Program
}

type programKey struct {
	scope     Scope
	source    string
	condition bool
}

// NewCompiler returns a Compiler whose programs stop at costLimit of CEL's cost units.
func NewCompiler(costLimit int64) *Compiler {
	return &Compiler{costLimit: uint64(costLimit), envs: map[Scope]*cel.Env{}, programs: map[programKey]*Program{}}
}

// Program is a compiled expression.
type Program struct {
	Source    string
	program   cel.Program
	costLimit uint64
	names     map[string]bool
}

// Reads reports whether the expression names a variable ("args") or one of a
// variable's own fields ("control.halt_pipeline").
func (p *Program) Reads(name string) bool { return p.names[name] }

// Condition compiles an expression that must give true or false. It returns nil
// after recording why it cannot.
func (c *Compiler) Condition(scope Scope, source string, pos conf.Pos, r *conf.Report) *Program {
	return c.compile(programKey{scope, source, true}, pos, r)
}

// Value compiles an expression that may give any JSON value.
func (c *Compiler) Value(scope Scope, source string, pos conf.Pos, r *conf.Report) *Program {
	return c.compile(programKey{scope, source, false}, pos, r)
}

func (c *Compiler) compile(key programKey, pos conf.Pos, r *conf.Report) *Program {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.programs[key]; p != nil {
		return p
	}
	p, err := c.build(key)
	if err != nil {
		r.Fault(pos, "bad CEL %q: %v", textfile.Clip(key.source, 120), err)
		return nil
	}
	c.programs[key] = p
	return p
}

func (c *Compiler) env(scope Scope) (*cel.Env, error) {
	if env := c.envs[scope]; env != nil {
		return env, nil
	}
	registry, err := types.NewRegistry()
	if err != nil {
		return nil, err
	}
	options := []cel.EnvOption{
		cel.CustomTypeAdapter(registry), cel.CustomTypeProvider(registry),
		cel.OptionalTypes(), ext.Strings(), cel.CrossTypeNumericComparisons(true),
		cel.ParserExpressionSizeLimit(10_000), cel.ASTValidators(cel.ValidateRegexLiterals()),
		// After the libraries, which register their own types with the plain registry.
		cel.CustomTypeAdapter(adapter{}), cel.CustomTypeProvider(provider{registry}),
	}
	for _, name := range scopes[scope] {
		options = append(options, cel.Variable(name, variableType(name)))
	}
	c.envs[scope], err = cel.NewEnv(options...)
	return c.envs[scope], err
}

func (c *Compiler) build(key programKey) (*Program, error) {
	env, err := c.env(key.scope)
	if err != nil {
		return nil, err
	}
	parsed, issues := env.Parse(key.source)
	if issues.Err() != nil {
		return nil, explain(issues, "")
	}
	p := &Program{Source: key.source, costLimit: c.costLimit, names: map[string]bool{}}
	var hint string
	var badLiteral error
	ast.PostOrderVisit(parsed.NativeRep().Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		dropLongName(e)
		name := dottedName(e)
		p.names[name] = true
		if variable, field, ok := strings.Cut(name, "."); ok && !strings.Contains(field, ".") {
			if known := fields[variable]; known != nil && known[field] == nil {
				hint = conf.Suggest(field, slices.Collect(maps.Keys(known)))
			}
		}
		badLiteral = errors.Join(badLiteral, checkLiteral(e))
	}))
	checked, issues := env.Check(parsed)
	if issues.Err() != nil {
		if strings.Contains(issues.Errors()[0].Message, "undeclared reference") {
			hint = "; the variables here are " + strings.Join(scopes[key.scope], ", ")
		}
		return nil, explain(issues, hint)
	}
	if badLiteral != nil {
		return nil, badLiteral
	}
	if t := checked.OutputType(); key.condition && !t.IsExactType(cel.BoolType) && !t.IsExactType(cel.DynType) {
		return nil, fmt.Errorf("it gives %s, and must give true or false; compare it with something", t)
	}
	p.program, err = env.Program(checked, cel.CostLimit(c.costLimit), cel.EvalOptions(cel.OptOptimize))
	return p, err
}

func explain(issues *cel.Issues, hint string) error {
	first := issues.Errors()[0]
	message := strings.Replace(first.Message, " (in container '')", "", 1)
	if cut, _, found := strings.Cut(message, " expecting {"); found {
		message = cut
	}
	return fmt.Errorf("column %d: %s%s", first.Location.Column()+1, message, hint)
}

// dottedName returns "a.b.c" for that chain of selections, and "" for anything else.
func dottedName(e ast.Expr) string {
	switch e.Kind() {
	case ast.IdentKind:
		return e.AsIdent()
	case ast.SelectKind:
		if operand := dottedName(e.AsSelect().Operand()); operand != "" {
			return operand + "." + e.AsSelect().FieldName()
		}
	}
	return ""
}

// dropLongName turns context.C5.Execution into context.C5.
func dropLongName(e ast.Expr) {
	if e.Kind() != ast.SelectKind || e.AsSelect().IsTestOnly() {
		return
	}
	partition, ok := strings.CutPrefix(dottedName(e.AsSelect().Operand()), "context.")
	if ok && e.AsSelect().FieldName() == bundle.LongName(partition) {
		e.SetKindCase(e.AsSelect().Operand())
	}
}

// checkLiteral refuses a comparison that can never hold. A misspelt action in a
// deny rule would otherwise allow everything.
func checkLiteral(e ast.Expr) error {
	if e.Kind() != ast.CallKind {
		return nil
	}
	call := e.AsCall()
	if op := call.FunctionName(); op != operators.Equals && op != operators.NotEquals && op != operators.In {
		return nil
	}
	for i, side := range call.Args() {
		allowed, others := enumerations[dottedName(side)], call.Args()[1-i:2-i]
		if others[0].Kind() == ast.ListKind {
			others = others[0].AsList().Elements()
		}
		for _, other := range others {
			if s, ok := other.AsLiteral().(types.String); ok && allowed != nil && !slices.Contains(allowed, string(s)) {
				return fmt.Errorf("%s is never %q%s", dottedName(side), s, conf.Suggest(string(s), allowed))
			}
		}
	}
	return nil
}

// Holds evaluates a condition. Anything but true or false is an error.
func (p *Program) Holds(vars *Vars) (bool, error) {
	v, err := p.Eval(vars)
	if err != nil {
		return false, err
	}
	b, ok := v.(bool)
	if !ok {
		return false, fmt.Errorf("CEL %q did not give true or false", p.Source)
	}
	return b, nil
}

// Eval evaluates the expression to users' JSON.
func (p *Program) Eval(vars *Vars) (any, error) {
	out, _, err := p.program.Eval(vars)
	if err == nil {
		var v any
		if v, err = toJSON(out); err == nil {
			return v, nil
		}
	}
	if _, ok := errors.AsType[interpreter.EvalCancelledError](err); ok {
		return nil, fmt.Errorf("CEL %q passed its cost limit of %d (limits.cel_cost)", p.Source, p.costLimit)
	}
	if strings.HasPrefix(err.Error(), "no such key") {
		return nil, fmt.Errorf("CEL %q: %w; test for a key that may be absent with has()", p.Source, err)
	}
	return nil, fmt.Errorf("CEL %q: %w", p.Source, err)
}
