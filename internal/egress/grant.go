// Package egress makes HTTP requests for plugins, which have no network of
// their own. Every hop is checked against the plugin's grants, and so is the
// address that is really dialled.
package egress

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/lamina-run/lamina/internal/config"
)

// Grant is one entry of grants.hosts.
type Grant struct {
	entry *config.Host
	// scheme and port are empty where the entry leaves them out.
	scheme, port string
	// name is a host name in lower case, "*.example.com", or an address.
	name string
	// private holds the addresses that are not public and may be dialled all the same.
	private []netip.Prefix
	methods []string

	header, prefix string
	transport      *http.Transport
}

var (
	hostPattern  = regexp.MustCompile(`^(\*\.)?([a-z0-9_]([a-z0-9_-]*[a-z0-9])?\.)*[a-z0-9]([a-z0-9-]*[a-z0-9])?$`)
	tokenPattern = regexp.MustCompile("^[!#$%&'*+.^_`|~0-9A-Za-z-]+$")
	methods      = []string{http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodOptions}
)

// ParseGrant checks an entry of the form [SCHEME://]HOST[:PORT].
func ParseGrant(entry *config.Host) (*Grant, error) {
	g := &Grant{entry: entry}
	if err := g.parseHost(strings.ToLower(entry.Host)); err != nil {
		return nil, fmt.Errorf("host %q %w; write it as api.example.com, *.example.com or 127.0.0.1:8081", entry.Host, err)
	}
	for _, text := range entry.Addresses {
		prefix, err := netip.ParsePrefix(text)
		if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
			prefix, err = netip.PrefixFrom(addr, addr.BitLen()), nil
		}
		if err != nil {
			return nil, fmt.Errorf("%q in addresses is not an address or a range such as 10.0.0.0/8", text)
		}
		g.private = append(g.private, prefix)
	}
	for _, method := range entry.Methods {
		if g.methods = append(g.methods, strings.ToUpper(method)); !slices.Contains(methods, strings.ToUpper(method)) {
			return nil, fmt.Errorf("%q in methods is not one of %s", method, strings.Join(methods, ", "))
		}
	}
	g.header, g.prefix = cmp.Or(entry.Header, "Authorization"), entry.Prefix
	if entry.Header == "" && !entry.Has("prefix") && entry.Prefix == "" {
		g.prefix = "Bearer "
	}
	switch {
	case entry.Secret == "" && (entry.Header != "" || entry.Prefix != ""):
		return nil, errors.New("header and prefix go with a secret")
	case !tokenPattern.MatchString(g.header) || managedHeader(g.header):
		return nil, fmt.Errorf("%q cannot be the name of a secret's header", g.header)
	}
	return g, nil
}

func (g *Grant) parseHost(text string) error {
	if scheme, rest, found := strings.Cut(text, "://"); found {
		if g.scheme, text = scheme, strings.TrimSuffix(rest, "/"); scheme != "http" && scheme != "https" {
			return errors.New("has a scheme other than http and https")
		}
	}
	g.name = strings.Trim(text, "[]")
	if host, port, err := net.SplitHostPort(text); err == nil {
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil || n == 0 {
			return errors.New("has no valid port")
		}
		g.name, g.port = host, strconv.FormatUint(n, 10)
	}
	g.name = canonical(g.name)
	switch addr, err := netip.ParseAddr(g.name); {
	case err == nil:
		g.private = []netip.Prefix{netip.PrefixFrom(addr, addr.BitLen())}
	case g.name == "localhost":
		g.private = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	case !hostPattern.MatchString(g.name):
		return errors.New("is not a host name or an address")
	}
	return nil
}

func canonical(host string) string {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Unmap().String()
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}

// covers reports whether the grant names u's scheme, host and port. One that names no port covers only the scheme's own.
func (g *Grant) covers(u *url.URL) bool {
	usual := map[string]string{"http": "80", "https": "443"}[u.Scheme]
	if usual == "" || g.scheme != "" && g.scheme != u.Scheme || cmp.Or(u.Port(), usual) != cmp.Or(g.port, usual) {
		return false
	}
	host := canonical(u.Hostname())
	if suffix, wild := strings.CutPrefix(g.name, "*"); wild {
		return strings.HasSuffix(host, suffix) && hostPattern.MatchString(host) && host[0] != '*'
	}
	return host == g.name
}

// carriesSecret reports whether the secret may travel to u: under TLS, on this machine, or where the entry says http://.
func (g *Grant) carriesSecret(u *url.URL) bool {
	addr, _ := netip.ParseAddr(g.name)
	return u.Scheme == "https" || g.scheme == "http" || g.name == "localhost" || addr.IsLoopback()
}

// dials reports whether addr is public, or is one that the grant names.
func (g *Grant) dials(addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	return isPublic(addr) || slices.ContainsFunc(g.private, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// special lists the ranges that netip counts as global unicast, and that are not
// the public internet or can stand for an IPv4 address that is not.
var special = func() (prefixes []netip.Prefix) {
	for text := range strings.FieldsSeq(`0.0.0.0/8 100.64.0.0/10 192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 198.18.0.0/15
		198.51.100.0/24 203.0.113.0/24 240.0.0.0/4 2001::/23 2001:db8::/32 2002::/16 3fff::/20`) {
		prefixes = append(prefixes, netip.MustParsePrefix(text))
	}
	return prefixes
}()

func isPublic(addr netip.Addr) bool {
	// Public IPv6 lies in 2000::/3, which leaves out NAT64 and the other embeddings of IPv4.
	if addr.Is6() && addr.As16()[0]>>5 != 1 {
		return false
	}
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !slices.ContainsFunc(special, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// managedHeader reports whether a header is the host's to set. They frame the
// request, pick the site, or would let a secret come back in a form that cannot be found.
func managedHeader(name string) bool {
	return slices.Contains([]string{
		"Host", "Connection", "Content-Length", "Transfer-Encoding", "Te", "Trailer", "Upgrade", "Keep-Alive",
		"Proxy-Authorization", "Proxy-Connection", "Accept-Encoding", "Expect",
	}, http.CanonicalHeaderKey(name))
}
