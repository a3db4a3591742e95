package plugin_test

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/failure"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/trace"
)

func TestHTTPGoesOnlyWhereItIsGranted(t *testing.T) { onEachEngine(t, httpUnderGrants) }

func httpUnderGrants(t *testing.T, engine string) {
	const secret = "s3cr3t/value-0123"
	t.Setenv("LAMINA_TEST_TOKEN", secret)
	serve := func(h http.HandlerFunc) (url, host string) {
		s := httptest.NewServer(h)
		t.Cleanup(s.Close)
		return s.URL, strings.TrimPrefix(s.URL, "http://")
	}
	var unlistedHits, writes atomic.Int64
	unlisted, _ := serve(func(http.ResponseWriter, *http.Request) { unlistedHits.Add(1) })
	second, secondHost := serve(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "second got [%s%s]", r.Header.Get("Authorization"), r.Header.Get("X-Key"))
	})
	api, apiHost := serve(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/go":
			http.Redirect(w, r, r.URL.Query().Get("to"), http.StatusFound)
		case "/loop":
			http.Redirect(w, r, "/loop", http.StatusTemporaryRedirect)
		case "/auth":
			w.Header().Set("X-Echo", r.Header.Get("Authorization"))
			fmt.Fprintf(w, "%t %s %s ", r.Header.Get("Authorization") == "Bearer "+secret, r.Host, r.Header.Get("Authorization"))
		case "/part":
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(strings.ReplaceAll(r.Header.Get("Authorization"), "/", `\/`)))
		case "/big":
			w.Header().Set("Content-Encoding", "gzip")
			z := gzip.NewWriter(w)
			_, _ = z.Write(make([]byte, 1<<20))
			_ = z.Close()
		case "/hang":
			<-r.Context().Done()
		default:
			if r.Method != http.MethodGet {
				writes.Add(1)
			}
			_, _ = io.Copy(w, r.Body)
		}
	})
	w := scripted(t, engine, fmt.Sprintf(`
principals:
  local: {tools: [t.*]}
  thrifty: {tools: [t.*], max_egress_bytes: 300}
tools:
  t.none: {ref: 'wasm:s.wasm', action: read}
  t.web: &web
    ref: wasm:s.wasm
    action: read
    limits: {response_bytes: 100000}
    grants: {hosts: [{host: %q, secret: LAMINA_TEST_TOKEN}, {host: %q, methods: [get]}]}
  t.brief: {<<: *web, limits: {timeout_ms: 200}}
policy: [{id: frozen, when: "input.?body.orValue('') == 'frozen'", effect: restrict, mode: restricted-readonly}]
`, apiHost, secondHost), ht.Files{"stacks/s.yaml": strings.Replace(ht.Pipeline("L0 L1 L3 L7"), "default", "offline", 1) + "policy_overrides: {network_access: disabled}"})

	for name, c := range map[string]struct {
		tool, as, stack, args, want string
		hops                        int
	}{
		"granted":                   {args: `"url":"` + api + `","method":"POST","body":"hi"`, want: `"status":200,"text":"hi"`},
		"no grant":                  {tool: "t.none", args: `"url":"` + api + `"`, want: "E5001 tool t.none is not granted the host"},
		"another port":              {args: `"url":"` + unlisted + `"`, want: "to its grants.hosts"},
		"another name":              {args: `"url":"` + strings.Replace(api, "127.0.0.1", "localhost", 1) + `"`, want: "is not granted"},
		"a user name":               {args: `"url":"http://` + apiHost + `@` + strings.TrimPrefix(unlisted, "http://") + `"`, want: "E4003"},
		"another scheme":            {args: `"url":"file:///lamina.yaml"`, want: "E4003"},
		"another method":            {args: `"url":"` + second + `","method":"DELETE"`, want: "may not send DELETE"},
		"a redirect off the list":   {args: `"url":"` + api + `/go?to=` + unlisted + `"`, want: "is not granted", hops: 2},
		"a redirect drops secrets":  {args: `"url":"` + api + `/go?to=` + second + `","headers":{"X-Key":"k"}`, want: "second got []", hops: 2},
		"endless redirects":         {args: `"url":"` + api + `/loop"`, want: "redirected more than 5", hops: 6},
		"the secret is not seen":    {args: `"url":"` + api + `/auth","headers":{"Host":"other","Authorization":"mine"}`, want: "true " + apiHost + " Bearer [REDACTED:secret] Bearer [REDACTED:secret]"},
		"nor in pieces or escaped":  {args: `"url":"` + api + `/part","headers":{"Range":"bytes=0-14"}`, want: `"text":"Bearer [REDACTED:secret]"`},
		"a header cannot split":     {args: `"url":"` + api + `","headers":{"X-A":"a\r\nX-B: b"}`, want: "invalid header"},
		"too large once unpacked":   {args: `"url":"` + api + `/big"`, want: "limits.response_bytes"},
		"the egress budget":         {as: "thrifty", args: `"url":"` + api + `","method":"POST","body":"` + strings.Repeat("x", 400) + `"`, want: "principals.thrifty.max_egress_bytes"},
		"a read-only run":           {args: `"url":"` + api + `","method":"POST","body":"frozen"`, want: "read-only run may not send POST"},
		"a stack without a network": {stack: "offline", args: `"url":"` + api + `"`, want: "network access is disabled"},
	} {
		t.Run(name, func(t *testing.T) {
			if c.tool == "" {
				c.tool = "t.web"
			}
			r := w.In(t).Do(ht.Request{Task: ht.Task(c.tool, "{"+c.args+"}"), As: c.as, Stack: c.stack})
			assert.Contains(t, r.Result(), c.want)
			assert.Len(t, ht.Events[trace.Fetch](r, trace.IntentFetch), max(1, c.hops))
			assert.NotContains(t, r.Text(), secret)
		})
	}
	w.Run("t.brief", `{"url":"`+api+`/hang"}`).Fails(failure.Timeout, "limits.timeout_ms")
	require.Zero(t, unlistedHits.Load())
	require.EqualValues(t, 1, writes.Load())
}
