package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/expr"
	"github.com/lamina-run/lamina/internal/schema"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// ReservedPrefix starts the intents that AEE defines. No route or tool takes them.
const ReservedPrefix = "aee."

// Route says how tasks with some intent are handled. The first that matches wins.
type Route struct {
	conf.Place
	// Intent is a name, a pattern that ends in .*, or * for every intent.
	Intent string `conf:"intent,required"`
	Stack  string `conf:"stack"`

	// One of Answer, Tool and Steps says what to do.
	Answer *conf.Node `conf:"answer"`
	Tool   string     `conf:"tool"`
	// Arguments go with Tool.
	Arguments
	Steps []*Step `conf:"steps"`

	// CacheTTLMS lets L2 repeat a principal's result for the same input.
	CacheTTLMS int64 `conf:"cache_ttl_ms"`
	// Query is CEL for the text that L5 searches for.
	Query string `conf:"query"`

	// What L8 checks.
	Done          string     `conf:"done"`
	OutputSchema  *conf.Node `conf:"output_schema"`
	Evidence      bool       `conf:"evidence"`
	MinConfidence float64    `conf:"min_confidence,max=1"`

	// Remember maps memory keys to CEL for the values that L10 writes back.
	Remember map[string]string `conf:"remember"`

	Response          any
	QueryCEL, DoneCEL *expr.Program
	RememberCEL       map[string]*expr.Program
	Output            *schema.Schema
}

// Arguments says what a step's tool is given. With neither key it gets the task's payload.
type Arguments struct {
	Args *conf.Node `conf:"args"`
	// ArgsFrom maps arguments to CEL over the input and earlier results.
	ArgsFrom map[string]string `conf:"args_from"`

	Fixed    map[string]any
	Computed map[string]*expr.Program
}

// Step is one tool call of a route.
type Step struct {
	conf.Place
	ID    string   `conf:"id"`
	Tool  string   `conf:"tool,required"`
	Needs []string `conf:"needs"`
	Arguments
}

// Route returns the first route for intent, or nil.
func (c *Config) Route(intent string) *Route {
	if strings.HasPrefix(intent, ReservedPrefix) {
		return nil
	}
	for _, route := range c.Routes {
		if route.matches(intent) {
			return route
		}
	}
	return nil
}

func (route *Route) matches(intent string) bool {
	return route.Intent == "*" || adcs.Match(route.Intent, intent)
}

func (route *Route) check(c *Config, r *conf.Report) {
	route.checkIntent(c, r)
	ways := slices.DeleteFunc([]string{"answer", "tool", "steps"}, func(key string) bool { return !route.Has(key) })
	if len(ways) > 1 {
		r.Fault(route.At(ways[1]), "a route has one of answer, tool and steps, and this has %s", strings.Join(ways, " and "))
	}
	if route.Tool == "" && (route.Has("args") || route.Has("args_from")) {
		r.Fault(route.Pos(), "args and args_from go with a route's tool, or inside one of its steps")
	}
	if route.Tool != "" && route.Steps == nil {
		route.Steps = []*Step{{Place: route.Place, Tool: route.Tool, Arguments: route.Arguments}}
	}
	route.checkSteps(c, r)
	route.Response = route.Answer.Value()
	if route.Query != "" {
		route.QueryCEL = c.CEL.Value(expr.Step, route.Query, route.At("query"), r)
	}
	if route.Done != "" {
		route.DoneCEL = c.CEL.Condition(expr.Result, route.Done, route.At("done"), r)
	}
	route.RememberCEL = compileEach(c, expr.Result, route.Place, "remember", route.Remember, r)
	route.Output = compileSchema(route.OutputSchema, "output_schema", r)
}

func (route *Route) checkIntent(c *Config, r *conf.Report) {
	pos := route.At("intent")
	if strings.HasPrefix(route.Intent, ReservedPrefix) {
		r.Fault(pos, "intents that start with %s are reserved, and L2 answers them", ReservedPrefix)
	}
	if route.Intent != "*" && strings.Contains(strings.TrimSuffix(route.Intent, ".*"), "*") {
		r.Fault(pos, "%q is not a pattern: end it in .*, as in ops.backup.*, or use * alone for every intent", route.Intent)
	}
	if first := c.Route(route.Intent); first != nil && first != route && route.Intent != "" {
		r.Warn(pos, "this route is never used, because %q on line %d matches first", first.Intent, first.At("intent").Line)
	}
}

func (route *Route) checkSteps(c *Config, r *conf.Report) {
	needs := make([]Need, len(route.Steps))
	for i, step := range route.Steps {
		if step.ID == "" {
			step.ID = StepID(step.Tool)
		} else if !ValidStepID(step.ID) {
			r.Fault(step.At("id"), "%q cannot name a step; use letters, digits, dashes and underscores", step.ID)
		}
		step.Fixed = Object(step.Args, "args", r)
		step.Computed = compileEach(c, expr.Step, step.Place, "args_from", step.ArgsFrom, r)
		needs[i] = Need{step.ID, step.Needs}
	}
	for _, fault := range CheckNeeds(needs) {
		r.Fault(route.Steps[fault.Step].At(fault.Key), "%s", fault.Message)
	}
}

func compileEach(c *Config, scope expr.Scope, place conf.Place, key string, sources map[string]string, r *conf.Report) map[string]*expr.Program {
	if sources == nil {
		return nil
	}
	programs := make(map[string]*expr.Program, len(sources))
	for name, source := range sources {
		programs[name] = c.CEL.Value(scope, source, place.At(key, name), r)
	}
	return programs
}

// Need is a step and the steps that it waits for.
type Need struct {
	ID    string
	Needs []string
}

// NeedFault is a fault in one key of the step at an index.
type NeedFault struct {
	Step         int
	Key, Message string
}

// CheckNeeds finds repeated ids, unknown steps and cycles, in a route or in a layer's plan.
func CheckNeeds(steps []Need) []NeedFault {
	var faults []NeedFault
	index := make(map[string]int, len(steps))
	for i, step := range steps {
		if _, taken := index[step.ID]; taken {
			faults = append(faults, NeedFault{i, "id", fmt.Sprintf("two steps have the id %q; give each its own id", step.ID)})
		}
		index[step.ID] = i
	}
	const visiting, visited = 1, 2
	state := make([]int, len(steps))
	var visit func(i int)
	visit = func(i int) {
		state[i] = visiting
		for _, id := range steps[i].Needs {
			switch j, known := index[id]; {
			case !known && len(faults) < 20:
				faults = append(faults, NeedFault{i, "needs", fmt.Sprintf("step %q needs unknown step %q%s", steps[i].ID, id, conf.Suggest(id, Names(index)))})
			case !known:
			case state[j] == visiting:
				faults = append(faults, NeedFault{i, "needs", fmt.Sprintf("steps %q and %q wait for each other in a cycle; remove one of the needs", steps[i].ID, id)})
			case state[j] == 0:
				visit(j)
			}
		}
		state[i] = visited
	}
	for i := range steps {
		if state[i] == 0 {
			visit(i)
		}
	}
	return faults
}
