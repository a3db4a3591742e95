package egress

import (
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/config"
)

func grant(t *testing.T, host string, addresses ...string) *Grant {
	t.Helper()
	g, err := ParseGrant(&config.Host{Host: host, Addresses: addresses})
	require.NoError(t, err)
	return g
}

func TestWhichURLsAGrantCovers(t *testing.T) {
	for _, c := range []struct {
		host, url string
		want      bool
	}{
		{"api.example.com", "https://API.example.com./x", true},
		{"api.example.com", "http://api.example.com:80", true},
		{"api.example.com", "https://api.example.com:8443", false},
		{"api.example.com", "http://api.example.com:443", false},
		{"api.example.com", "https://api.example.com.example.org", false},
		{"api.example.com:8443", "https://api.example.com", false},
		{"https://api.example.com", "http://api.example.com", false},
		{"*.example.com", "https://a.b.example.com", true},
		{"*.example.com", "https://example.com", false},
		{"*.example.com", "https://badexample.com", false},
		{"[::1]:8081", "http://[0:0::1]:8081", true},
	} {
		u, err := url.Parse(c.url)
		require.NoError(t, err)
		assert.Equal(t, c.want, grant(t, c.host).covers(u), "%s %s", c.host, c.url)
	}
	for _, host := range []string{"*", "", "a b", "a.example.com/path", "ftp://a.example.com", "a.example.com:0", "a.*.com", "user@a.example.com"} {
		_, err := ParseGrant(&config.Host{Host: host})
		assert.Error(t, err, host)
	}
}

// The dialler's check is called directly here, so nothing is sent to any of these addresses.
func TestPrivateAddressesNeedNaming(t *testing.T) {
	named := grant(t, "api.example.com")
	for _, address := range []string{
		"127.0.0.1", "10.0.0.1", "172.16.0.1", "192.168.0.1", "169.254.0.1", "100.64.0.1", "0.0.0.0", "224.0.0.1", "255.255.255.255", "198.18.0.1",
		"::1", "::", "fe80::1%eth0", "fd00::1", "::ffff:10.0.0.1", "64:ff9b::a00:1", "2002:a00:1::",
	} {
		assert.ErrorContains(t, named.control("", net.JoinHostPort(address, "443"), nil), "not a public address", address)
	}
	for _, address := range []string{"11.0.0.1", "2600::1"} {
		assert.NoError(t, named.control("", net.JoinHostPort(address, "443"), nil))
	}
	assert.NoError(t, grant(t, "db.example.com", "10.1.0.0/16").control("", "10.1.2.3:443", nil))
	assert.Error(t, grant(t, "db.example.com", "10.1.0.0/16").control("", "10.2.0.1:443", nil))
	assert.Error(t, grant(t, "localhost").control("", "10.0.0.1:80", nil))
}

func TestTheAddressDialledIsChecked(t *testing.T) {
	hits := 0
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { hits++ }))
	defer server.Close()
	// As if the granted name had resolved to this test's own server.
	reach := func(g *Grant) error {
		defer New(Options{Grants: []*Grant{g}}).Close()
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil)
		require.NoError(t, err)
		response, err := g.transport.RoundTrip(request)
		if err != nil {
			return transportFailure(t.Context(), err)
		}
		return response.Body.Close()
	}
	assert.ErrorContains(t, reach(grant(t, "api.example.com")), "api.example.com resolves to 127.0.0.1")
	assert.Zero(t, hits)
	assert.NoError(t, reach(grant(t, "api.example.com", "127.0.0.1")))
	assert.Equal(t, 1, hits)
}

func TestASecretNeedsTLS(t *testing.T) {
	plain := &url.URL{Scheme: "http"}
	assert.False(t, grant(t, "api.example.com").carriesSecret(plain))
	assert.True(t, grant(t, "http://api.example.com").carriesSecret(plain))
	assert.True(t, grant(t, "api.example.com").carriesSecret(&url.URL{Scheme: "https"}))
}

func FuzzParseGrant(f *testing.F) {
	f.Add("https://*.example.com:8443", "https://a.example.com:8443/x")
	f.Fuzz(func(t *testing.T, host, target string) {
		g, err := ParseGrant(&config.Host{Host: host})
		u, urlErr := url.Parse(target)
		if err == nil && urlErr == nil && g.covers(u) {
			require.Contains(t, []string{"http", "https"}, u.Scheme)
			require.NotEmpty(t, u.Hostname())
		}
	})
}
