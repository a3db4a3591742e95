package plugintest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// expectation is what a case asserts. A list that is given is the whole list, in order.
type expectation struct {
	conf.Place
	Result    *conf.Node      `conf:"result"`
	ResultHas *conf.Node      `conf:"result_has"`
	Error     *wantedError    `conf:"error"`
	Decisions []*wantDecision `conf:"decisions"`
	Context   *conf.Node      `conf:"context"`
	Delta     *conf.Node      `conf:"delta"`
	Control   *control        `conf:"control"`
	Refs      []string        `conf:"refs"`
	Calls     []*toolCall     `conf:"calls"`
	Requests  []*wantRequest  `conf:"requests"`
	Log       string          `conf:"log"`

	// nullResult tells `result: null` from no result at all.
	nullResult bool
}

type wantedError struct {
	conf.Place
	Code    string `conf:"code"`
	Message string `conf:"message"`
	Limit   string `conf:"limit"`
}

// SetShorthand implements conf.Shorthand.
func (e *wantedError) SetShorthand(code string) { e.Code = code }

type wantDecision struct {
	Code   string `conf:"code,required"`
	Reason string `conf:"reason"`
}

// SetShorthand implements conf.Shorthand.
func (d *wantDecision) SetShorthand(code string) { d.Code = code }

type wantRequest struct {
	Method  string            `conf:"method"`
	Path    string            `conf:"path,required"`
	Headers map[string]string `conf:"headers"`
	Body    *conf.Node        `conf:"body"`
}

// SetShorthand implements conf.Shorthand.
func (w *wantRequest) SetShorthand(path string) { w.Path = path }

func (e *expectation) decode(n *conf.Node, r *conf.Report) {
	conf.Decode(n, e, r)
	result, given := jsonv.Get(n.Value(), "result")
	e.nullResult = given && result == nil
	checkContext(e.Delta, "delta", r)
	for path := range config.Object(e.Context, "context", r) {
		if _, err := bundle.ParsePath(path); err != nil {
			r.Fault(e.At("context", path), "%v", err)
		}
	}
	if e.Error == nil {
		return
	}
	hostCodes := []string{string(failure.Arguments), string(failure.Tool), string(failure.Layer), string(failure.Timeout)}
	if code := e.Error.Code; !accpCode.MatchString(code) && code != "" && !slices.Contains(hostCodes, code) {
		r.Fault(e.Error.Pos(), "%s, or give an ACCP code such as E4003", strings.TrimSuffix(conf.UnknownName("unknown error code", code, hostCodes), "?"))
	} else if code+e.Error.Message+e.Error.Limit == "" {
		r.Fault(e.Error.Pos(), "say which error is expected, by its code, message or limit")
	}
	for _, key := range []string{"result", "result_has", "decisions", "context", "delta", "control", "refs"} {
		if e.gives(key) {
			r.Fault(e.At(key), "a call that ends in an error has no %s; remove one of the two", key)
		}
	}
}

func (e *expectation) gives(key string) bool { return e.Has(key) || key == "result" && e.nullResult }

// asserts reports whether anything that the plugin could answer would fail e.
func (e *expectation) asserts() bool {
	empty := func(n *conf.Node) bool {
		object, isObject := n.Value().(map[string]any)
		return n == nil || isObject && len(object) == 0
	}
	return !empty(e.ResultHas) || !empty(e.Context) || e.Log != "" ||
		slices.ContainsFunc([]string{"result", "error", "decisions", "delta", "control", "refs", "calls", "requests"}, e.gives)
}

// judge lists how an outcome differs from what a case expects.
func (r *runner) judge(e *expectation, o *outcome) []string {
	d := differences{lines: slices.Clone(o.faults)}
	switch f := o.failure; {
	case e.Error != nil && f == nil:
		d.add("error", e.Error.String(), "none")
	case e.Error != nil && !e.Error.matches(f):
		d.add("error", e.Error.String(), describe(f))
	case e.Error == nil && f != nil:
		d.add("error", "none", describe(f))
	case f == nil:
		r.judgeAnswer(&d, e, o)
	}
	if e.Calls != nil {
		d.list("calls", len(e.Calls), o.calls, func(i int) any {
			want := map[string]any{"tool": e.Calls[i].Tool, "as": e.Calls[i].As}
			if args := e.Calls[i].Args; args != nil {
				want["args"] = r.value(args)
			}
			return want
		})
	}
	if e.Requests != nil {
		d.list("requests", len(e.Requests), o.requests, func(i int) any { return r.wantedRequest(e.Requests[i], o.requests[i]) })
	}
	if log := strings.Join(o.log, "\n"); !strings.Contains(log, e.Log) {
		d.add("log", "to contain "+show(e.Log), show(log))
	}
	return d.finish()
}

func (r *runner) judgeAnswer(d *differences, e *expectation, o *outcome) {
	if e.gives("result") {
		d.compare("result", r.value(e.Result), o.result, exactly)
	}
	if e.ResultHas != nil {
		d.compare("result", r.value(e.ResultHas), o.result, atLeast)
	}
	if e.Decisions != nil {
		var decisions []any
		for _, got := range o.layer.Decisions {
			decisions = append(decisions, map[string]any{"code": got.Code, "reason": got.Reason})
		}
		d.list("decisions", len(e.Decisions), decisions, func(i int) any {
			want := map[string]any{"code": e.Decisions[i].Code}
			if part := e.Decisions[i].Reason; !strings.Contains(o.layer.Decisions[i].Reason, part) {
				want["reason"] = "…" + part + "…"
			}
			return want
		})
	}
	paths, _ := r.value(e.Context).(map[string]any)
	for _, dotted := range config.Names(paths) {
		path, _ := bundle.ParsePath(dotted) // Checked with the file.
		d.compare("context."+dotted, paths[dotted], follow(o.after.All(), path), exactly)
	}
	if e.Delta != nil {
		d.compare("context", r.patched(o.before, e.Delta).All(), o.after.All(), exactly)
	}
	if e.Control != nil {
		d.compare("control", flags(abi.Control(*e.Control)), flags(o.layer.Control), exactly)
	}
	if e.Refs != nil {
		d.compare("refs", jsonv.List(e.Refs), jsonv.List(o.layer.Refs), exactly)
	}
}

func flags(c abi.Control) any {
	v, _ := jsonv.From(c, 2) // Strings and booleans always encode.
	return v
}

func (r *runner) wantedRequest(w *wantRequest, got any) any {
	want, headers := map[string]any{"path": w.Path}, map[string]any{}
	if w.Method != "" {
		want["method"] = strings.ToUpper(w.Method)
	}
	for name, value := range w.Headers {
		headers[strings.ToLower(name)], want["headers"] = value, headers
	}
	if body := r.value(w.Body); body != nil {
		key := "json"
		if _, isJSON := jsonv.Get(got, key); !isJSON || jsonv.Kind(body) == jsonv.Kind("") {
			key = "body"
		}
		want[key] = body
	}
	return want
}

// matches takes the code that the caller sees, or the one that the plugin gave, which the host keeps in the message.
func (e *wantedError) matches(f *failure.Failure) bool {
	_, said, _ := strings.Cut(f.Message, " failed: ")
	code := e.Code == "" || e.Code == string(f.Code) || e.Code == string(f.ACCP) || strings.HasPrefix(said, e.Code+" ")
	return code && strings.Contains(f.Message, e.Message) && (e.Limit == "" || e.Limit == f.Limit)
}

func (e *wantedError) String() string {
	text := e.Code
	if e.Limit != "" {
		text += " (limit " + e.Limit + ")"
	}
	if e.Message != "" {
		text += " with " + show(e.Message)
	}
	return strings.TrimSpace(text)
}

func describe(f *failure.Failure) string {
	head := strings.TrimSpace(string(f.Code) + " " + string(f.ACCP))
	if f.Limit != "" {
		head += " (limit " + f.Limit + ")"
	}
	return fmt.Sprintf("%s: %s", head, f.Message)
}
