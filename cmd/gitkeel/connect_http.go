package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/internal/config"
)

// configuredTransport is an HTTP transport that obeys git's http.* keys. For a
// request below some URL, the http.URL.* keys take precedence. A bad value is
// reported only when a request needs it.
type configuredTransport struct {
	config settings

	mu         sync.Mutex
	transports map[string]*http.Transport // By the most specific section.
}

func (c *configuredTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	sections := c.sections(req.URL)
	req = req.Clone(req.Context())
	// Skip plain http.extraHeader. The wire client adds that itself, and only to
	// requests for its own remote.
	for _, section := range sections[1:] {
		header, err := extraHeaders(c.config, section+"extraHeader")
		if err != nil {
			return nil, err
		}
		for name, values := range header {
			req.Header[name] = values
		}
	}
	transport, err := c.transport(sections)
	if err != nil {
		return nil, err
	}
	return transport.RoundTrip(req)
}

func (c *configuredTransport) CloseIdleConnections() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.transports {
		t.CloseIdleConnections()
	}
}

// sections returns the prefixes of the keys that apply, least specific first.
func (c *configuredTransport) sections(u *url.URL) []string {
	sections := []string{"http."}
	for _, scope := range c.config.Subsections("http") {
		if strings.HasPrefix(u.Scheme+"://"+u.Host+u.Path, strings.TrimSuffix(scope, "/")+"/") {
			sections = append(sections, "http."+scope+".")
		}
	}
	slices.SortFunc(sections, func(a, b string) int { return len(a) - len(b) })
	return sections
}

// transport returns the transport for a request's sections, and makes it at the
// first use. Each setting comes from the most specific section that has it.
func (c *configuredTransport) transport(sections []string) (t *http.Transport, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	closest := sections[len(sections)-1]
	if t = c.transports[closest]; t != nil {
		return t, nil
	}
	key := func(name string) string {
		for _, section := range slices.Backward(sections) {
			if _, set := c.config.Get(section + name); set {
				return section + name
			}
		}
		return "http." + name
	}
	t = http.DefaultTransport.(*http.Transport).Clone()
	if t.TLSClientConfig, err = tlsConfig(c.config, key("sslVerify"), key("sslCAInfo")); err != nil {
		return nil, err
	}
	if proxy, set := c.config.Get(key("proxy")); set {
		if t.Proxy, err = fixedProxy(proxy); err != nil {
			return nil, err
		}
	}
	if c.transports == nil {
		c.transports = map[string]*http.Transport{}
	}
	c.transports[closest] = t
	return t, nil
}

func tlsConfig(c settings, verifyKey, rootsKey string) (*tls.Config, error) {
	verify, err := c.Bool(verifyKey, true)
	if err != nil {
		return nil, err
	}
	t := &tls.Config{InsecureSkipVerify: !verify || os.Getenv("GIT_SSL_NO_VERIFY") != ""}
	configured, _ := c.Get(rootsKey)
	home, _ := os.UserHomeDir()
	file, err := config.ExpandHome(cmp.Or(os.Getenv("GIT_SSL_CAINFO"), configured), home)
	if err != nil || file == "" {
		return t, err
	}
	pem, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	t.RootCAs = x509.NewCertPool()
	if !t.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", file)
	}
	return t, nil
}

// fixedProxy parses a value of http.proxy. An empty value means no proxy.
func fixedProxy(proxy string) (func(*http.Request) (*url.URL, error), error) {
	if proxy == "" {
		return nil, nil
	}
	if !strings.Contains(proxy, "://") {
		proxy = "http://" + proxy
	}
	u, err := url.Parse(proxy)
	if err != nil {
		return nil, errors.New("http.proxy is not a URL") // The value is not shown: it may hold a password.
	}
	return http.ProxyURL(u), nil
}

// extraHeaders reads a key's "Name: value" settings. An empty setting drops
// those before it.
func extraHeaders(c settings, key string) (http.Header, error) {
	header := http.Header{}
	for _, line := range c.All(key) {
		if line == "" {
			clear(header)
			continue
		}
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return nil, fmt.Errorf(`%s is not "Name: value"`, key)
		}
		header.Add(name, strings.TrimSpace(value))
	}
	return header, nil
}
