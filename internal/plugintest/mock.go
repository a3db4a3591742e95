package plugintest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// serverMark stands for the mock server's URL in a cases file.
const serverMark = "$SERVER"

// world is the mocks that a plugin meets, and what it asked of them.
type world struct {
	// url is empty unless the file mocks a request.
	url    string
	server *http.Server
	served sync.WaitGroup

	mu    sync.Mutex
	tools []*toolMock
	fetch []*fetchMock
	asked asked
}

type asked struct {
	calls, requests []any
	// faults fail the case whatever it expects.
	faults []string
}

func (w *world) listen(ctx context.Context) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return fmt.Errorf("starting the mock server: %w", err)
	}
	w.url, w.server = "http://"+listener.Addr().String(), &http.Server{Handler: w, ReadTimeout: time.Minute}
	w.served.Go(func() { _ = w.server.Serve(listener) }) // It ends with close.
	return nil
}

func (w *world) close() error {
	if w.server == nil {
		return nil
	}
	defer w.served.Wait()
	return w.server.Close()
}

// begin sets the mocks of a case, whose own come before its file's.
func (w *world) begin(f *file, c *testCase) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tools, w.fetch, w.asked = slices.Concat(c.Mocks, f.Mocks), slices.Concat(c.Fetch, f.Fetch), asked{}
}

// take returns what was asked since it was last called.
func (w *world) take() (a asked) {
	w.mu.Lock()
	defer w.mu.Unlock()
	a, w.asked = w.asked, asked{}
	return a
}

// value returns a value of the file, with the server's URL filled in.
func (w *world) value(n *conf.Node) any {
	var fill func(v any) any
	fill = func(v any) any {
		switch v := v.(type) {
		case string:
			return strings.ReplaceAll(v, serverMark, cmp.Or(w.url, serverMark))
		case []any:
			for i := range v {
				v[i] = fill(v[i])
			}
		case map[string]any:
			for key := range v {
				v[key] = fill(v[key])
			}
		}
		return v
	}
	return fill(n.Value())
}

// mockHandler stands in for a tool. Unlike a Go tool, it can refuse with any code, as the gateway would.
type mockHandler struct {
	*world
	tool string
}

// Call implements gateway.Handler.
func (h mockHandler) Call(_ context.Context, self *gateway.Caller, args map[string]any) (any, error) {
	var as string
	if chain, _ := self.Outline(); chain[len(chain)-1] != ownProfile {
		as = chain[len(chain)-1]
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.asked.calls = append(h.asked.calls, map[string]any{"tool": h.tool, "as": as, "args": args})
	for _, m := range h.tools {
		if m.Tool != h.tool || m.As != as || m.Args != nil && !contains(h.value(m.Args), args) {
			continue
		}
		if e := m.Error; e != nil {
			code := accp.Code(e.Code)
			return nil, &failure.Failure{
				Code: failure.Tool, ACCP: code, Retryable: code.Retryable(), Message: cmp.Or(e.Message, "refused by a mock"), Rule: e.Rule, Hint: e.Hint,
			}
		}
		return h.value(m.Result), nil
	}
	if as != "" {
		as = " as " + as
	}
	h.asked.faults = append(h.asked.faults, fmt.Sprintf("no mock answers the call of %s%s with %s", h.tool, as, show(args)))
	return nil, errors.New("no mock answers this call")
}

// maxRequestBytes is above the largest frame that a plugin can send.
const maxRequestBytes = 64 << 20

func (w *world) ServeHTTP(out http.ResponseWriter, in *http.Request) {
	body, _ := io.ReadAll(io.LimitReader(in.Body, maxRequestBytes)) // A short body shows as a difference.
	headers := map[string]any{}
	for name, values := range in.Header {
		headers[strings.ToLower(name)] = strings.Join(values, ", ")
	}
	request := map[string]any{"method": in.Method, "path": in.URL.RequestURI(), "headers": headers, "body": string(body)}
	if v, err := jsonv.Parse(body, maxDepth); err == nil {
		request["json"] = v
	}
	m := w.answer(in, request)
	if m == nil {
		http.Error(out, "no mock answers this request", http.StatusNotImplemented)
		return
	}
	text, isText := w.value(m.Body).(string)
	if m.Body != nil && !isText {
		text = string(jsonv.Append(nil, w.value(m.Body)))
		out.Header().Set("Content-Type", "application/json")
	}
	for name, value := range m.Headers {
		out.Header().Set(name, strings.ReplaceAll(value, serverMark, w.url))
	}
	out.WriteHeader(cmp.Or(m.Status, http.StatusOK))
	_, _ = io.WriteString(out, text) // The plugin may have run out of time.
}

func (w *world) answer(in *http.Request, request any) *fetchMock {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.asked.requests = append(w.asked.requests, request)
	for _, m := range w.fetch {
		if (m.Method == "" || strings.EqualFold(m.Method, in.Method)) && (m.Path == in.URL.Path || m.Path == in.URL.RequestURI()) {
			return m
		}
	}
	w.asked.faults = append(w.asked.faults, fmt.Sprintf("no mock answers the request %s %s", in.Method, show(in.URL.RequestURI())))
	return nil
}
