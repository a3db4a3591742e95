package egress

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/secret"
	"github.com/lamina-run/lamina/internal/trace"
)

// DefaultResponseBytes bounds a response's body, after it is decompressed.
const DefaultResponseBytes = 4 << 20

const maxRedirects = 5

// Options configures a Client.
type Options struct {
	// Plugin names the entry whose grants these are.
	Plugin        string
	Grants        []*Grant
	Secrets       *secret.Set
	ResponseBytes int64
}

// Client makes one plugin's requests. It is safe for concurrent use.
type Client struct{ Options }

// New returns a Client, which owns the grants from then on.
func New(opts Options) *Client {
	opts.ResponseBytes = cmp.Or(opts.ResponseBytes, DefaultResponseBytes)
	for _, g := range opts.Grants {
		// A transport for each grant, so that no connection checked under one serves another.
		// It has no proxy, since a proxy would dial addresses unseen.
		dialer := &net.Dialer{Control: g.control}
		g.transport = &http.Transport{
			DialContext: dialer.DialContext, ForceAttemptHTTP2: true, MaxResponseHeaderBytes: 64 << 10,
			MaxIdleConns: 16, MaxIdleConnsPerHost: 8, IdleConnTimeout: 30 * time.Second, TLSHandshakeTimeout: 10 * time.Second,
		}
	}
	return &Client{opts}
}

// control runs after the name is resolved and before the connection is made, so DNS cannot change its mind in between.
func (g *Grant) control(_, address string, _ syscall.RawConn) error {
	addr, err := netip.ParseAddrPort(address)
	if err == nil && g.dials(addr.Addr()) {
		return nil
	}
	return failure.New(failure.Denied, "%s resolves to %s, which is not a public address", g.entry.Host, addr.Addr()).
		By("grants.hosts", "list %s under that host's addresses", addr.Addr())
}

// Close drops the idle connections.
func (c *Client) Close() {
	for _, g := range c.Grants {
		g.transport.CloseIdleConnections()
	}
}

// hop is one request: the plugin's, or a redirect of it.
type hop struct {
	method string
	url    *url.URL
	header http.Header
	body   []byte
}

// Fetch makes a request with the authority of caller, follows its redirects and records each.
func (c *Client) Fetch(ctx context.Context, caller *gateway.Caller, req abi.FetchRequest) (abi.FetchResult, *failure.Failure) {
	h := hop{method: strings.ToUpper(cmp.Or(req.Method, http.MethodGet)), header: http.Header{"User-Agent": {"lamina"}}, body: req.Body}
	for name, value := range req.Headers {
		if !managedHeader(name) {
			h.header.Set(name, value)
		}
	}
	for target, redirects := req.URL, 0; ; redirects++ {
		r, started := caller.Trace(), time.Now()
		record := trace.Fetch{Where: caller.Where(), Plugin: c.Plugin, Method: r.Name(h.method), URL: r.Text(readable(target))}
		result, f := c.send(ctx, caller, &h, target, &record)
		next := h.redirect(result)
		if f == nil && next != "" && redirects == maxRedirects {
			f = failure.New(failure.Tool, "the request was redirected more than %d times", maxRedirects)
		}
		record.Status, record.TimingMS, record.Error = result.Status, trace.Millis(time.Since(started)), r.Failure(f)
		r.Event(trace.IntentFetch, record)
		if f != nil {
			return abi.FetchResult{}, record.Error
		}
		if next == "" {
			return result, nil
		}
		target = next
	}
}

// readable undoes a URL's escapes, so that redaction can see what is in it, and drops a password.
func readable(target string) string {
	if u, err := url.Parse(target); err == nil && u.User != nil {
		u.User = nil
		target = u.String()
	}
	if plain, err := url.PathUnescape(target); err == nil {
		return plain
	}
	return target
}

// redirect turns h into the request that a response asks for and returns its URL, or "" if it asks for none.
func (h *hop) redirect(result abi.FetchResult) string {
	location := result.Headers["location"]
	if location == "" || !slices.Contains([]int{301, 302, 303, 307, 308}, result.Status) {
		return ""
	}
	next, err := h.url.Parse(location)
	if err != nil {
		return location // It is refused as the next hop, with the reason.
	}
	if result.Status <= http.StatusSeeOther && h.method != http.MethodHead {
		h.method, h.body = http.MethodGet, nil
		h.header.Del("Content-Type")
	}
	if next.Scheme != h.url.Scheme || next.Host != h.url.Host {
		// Any of the plugin's headers may be a credential for the first site.
		h.header = http.Header{"User-Agent": h.header["User-Agent"], "Accept": h.header["Accept"], "Content-Type": h.header["Content-Type"]}
	}
	return next.String()
}

// allow returns the grant that covers h.
func (c *Client) allow(caller *gateway.Caller, h *hop) (*Grant, *failure.Failure) {
	if f := caller.Network(); f != nil {
		return nil, f
	}
	if !slices.Contains(methods, h.method) {
		return nil, failure.New(failure.Arguments, "the method must be one of %s", strings.Join(methods, ", "))
	}
	if h.writes() && caller.ReadOnly() {
		return nil, failure.New(failure.Denied, "a read-only run may not send %s", h.method).By("C5.mode", "change the rule or stack that sets the mode")
	}
	refusal := failure.New(failure.Denied, "%s is not granted the host %s", c.Plugin, h.url.Host).By("grants.hosts", "add %q to its grants.hosts", h.url.Host)
	for _, g := range c.Grants {
		switch {
		case !g.covers(h.url):
		case g.methods != nil && !slices.Contains(g.methods, h.method):
			refusal = failure.New(failure.Denied, "%s may not send %s to %s", c.Plugin, h.method, h.url.Host).By("grants.hosts", "add %s to that host's methods", h.method)
		case g.entry.Secret != "" && !g.carriesSecret(h.url):
			refusal = failure.New(failure.Denied, "%s carries a secret, which is not sent without TLS", h.url.Host).By("grants.hosts", "use https, or write the host as http://%s", h.url.Host)
		default:
			return g, nil
		}
	}
	return nil, refusal
}

func (h *hop) writes() bool { return h.method != http.MethodGet && h.method != http.MethodHead }

func (c *Client) send(ctx context.Context, caller *gateway.Caller, h *hop, target string, record *trace.Fetch) (none abi.FetchResult, f *failure.Failure) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target, bytes.NewReader(h.body))
	if err != nil || req.URL.Scheme != "http" && req.URL.Scheme != "https" || req.URL.Hostname() == "" || req.URL.User != nil {
		return none, failure.New(failure.Arguments, "the URL must be absolute, http or https, and have no user name")
	}
	h.url = req.URL
	g, f := c.allow(caller, h)
	if f != nil {
		return none, f
	}
	req.Method, req.Header = h.method, h.header.Clone()
	if g.entry.Secret != "" {
		value, f := c.Secrets.Value(g.entry.Secret)
		if f != nil {
			return none, f
		}
		req.Header.Set(g.header, g.prefix+value)
		// An echo of the secret could otherwise be fetched in pieces, none of which is recognised.
		req.Header.Del("Range")
		req.Header.Del("If-Range")
	}
	size := int64(len(target)+len(h.body)) + headerBytes(h.header)
	if f := caller.SpendEgress(size); f != nil {
		return none, f
	}
	if record.SentBytes = size; h.writes() {
		if f := caller.BeforeWrite(ctx); f != nil {
			return none, f
		}
	}
	response, err := g.transport.RoundTrip(req)
	if err != nil {
		return none, transportFailure(ctx, err)
	}
	defer func() { _ = response.Body.Close() }()
	return c.receive(ctx, caller, response, record)
}

func headerBytes(header http.Header) (n int64) {
	for name, values := range header {
		for _, v := range values {
			n += int64(len(name) + len(v))
		}
	}
	return n
}

func (c *Client) receive(ctx context.Context, caller *gateway.Caller, response *http.Response, record *trace.Fetch) (abi.FetchResult, *failure.Failure) {
	result := abi.FetchResult{Status: response.StatusCode}
	var body bytes.Buffer
	for more := true; more; {
		n, err := io.CopyN(&body, response.Body, 32<<10)
		if more = err == nil; err != nil && !errors.Is(err, io.EOF) {
			return result, transportFailure(ctx, err)
		}
		if record.ReceivedBytes += n; record.ReceivedBytes > c.ResponseBytes {
			return result, failure.New(failure.Budget, "the response is larger than %d bytes", c.ResponseBytes).By("limits.response_bytes", "raise limits.response_bytes of %s", c.Plugin)
		}
		if f := caller.SpendEgress(n); f != nil {
			return result, f
		}
	}
	// A server may echo the header that the plugin is not to see.
	result.Body, result.Headers = []byte(c.Secrets.Hide(body.String())), make(map[string]string, len(response.Header))
	for name, values := range response.Header {
		result.Headers[strings.ToLower(name)] = strings.ToValidUTF8(c.Secrets.Hide(strings.Join(values, ", ")), "\uFFFD")
	}
	return result, nil
}

func transportFailure(ctx context.Context, err error) *failure.Failure {
	if f := failure.Ended(ctx); f != nil {
		return f
	}
	if f, ok := errors.AsType[*failure.Failure](err); ok {
		return new(*f)
	}
	f := failure.New(failure.Tool, "the request failed: %v", err)
	f.Retryable = true
	return f
}
