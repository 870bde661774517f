package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// settings is git's config, of a repository or outside any.
type settings interface {
	Get(key string) (string, bool)
	All(key string) []string
	Bool(key string, unset bool) (bool, error)
	Int(key string, unset int64) (int64, error)
	Subsections(section string) []string
}

// talkFlags are those of every command that reads from a remote.
type talkFlags struct {
	quiet         bool
	serverOptions []string
}

func (t *talkFlags) add(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&t.quiet, "quiet", "q", false, "print only what went wrong")
	cmd.Flags().StringArrayVar(&t.serverOptions, "server-option", nil, "pass `OPTION` to the server")
}

// connectOptions reads how to reach remotes from the config and the environment.
// The meter may be nil.
func (a *app) connectOptions(c settings, talk talkFlags, m *meter) (wire.ConnectOptions, error) {
	version, errVersion := c.Int("protocol.version", 2)
	patience, errPatience := c.Int("http.lowSpeedTime", 0)
	header, errHeader := extraHeaders(c, "http.extraHeader")
	transport, errTransport := httpTransport(c)
	how := wire.ConnectOptions{
		AskCredentials: askCredentials,
		HTTPHeader:     header,
		HTTPClient:     &http.Client{Transport: scopedHeaders{c, transport}},
		OpenLocal:      a.openLocalRemote,
		Timeout:        time.Duration(patience) * time.Second,
		ProtocolV0:     version < 2,
		ServerOptions:  talk.serverOptions,
	}
	if m != nil && m.visible {
		how.Progress, how.Messages = m.show, m
	}
	return how, errors.Join(errVersion, errPatience, errHeader, errTransport)
}

// openLocalRemote opens a repository as its server would, without our -c.
func (a *app) openLocalRemote(ctx context.Context, path string) (*storage.Repository, error) {
	opts := a.options()
	opts.Config, opts.Promisor = nil, nil
	return storage.Open(ctx, path, opts)
}

// fetchPromised is every command's [storage.Options.Promisor].
func (a *app) fetchPromised(ctx context.Context, repo *storage.Repository, ids []object.ID) error {
	c, err := repo.Config(ctx)
	if err != nil {
		return err
	}
	how, err := a.connectOptions(c, talkFlags{}, nil)
	if err != nil {
		return err
	}
	defer how.HTTPClient.CloseIdleConnections()
	return wire.Promisor(&how)(ctx, repo, ids)
}

func httpTransport(c settings) (*http.Transport, error) {
	t := http.DefaultTransport.(*http.Transport).Clone()
	verify, err := c.Bool("http.sslVerify", true)
	if err != nil {
		return nil, err
	}
	t.TLSClientConfig = &tls.Config{InsecureSkipVerify: !verify || os.Getenv("GIT_SSL_NO_VERIFY") != ""}
	configured, _ := c.Get("http.sslCAInfo")
	if file := cmp.Or(os.Getenv("GIT_SSL_CAINFO"), configured); file != "" {
		pem, err := os.ReadFile(file)
		if err != nil {
			return nil, err
		}
		if t.TLSClientConfig.RootCAs = x509.NewCertPool(); !t.TLSClientConfig.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no PEM certificate", file)
		}
	}
	if proxy, set := c.Get("http.proxy"); set && proxy == "" {
		t.Proxy = nil
	} else if set {
		if !strings.Contains(proxy, "://") {
			proxy = "http://" + proxy
		}
		u, err := url.Parse(proxy)
		if err != nil {
			return nil, errors.New("http.proxy is not a URL") // It may hold a password.
		}
		t.Proxy = http.ProxyURL(u)
	}
	return t, nil
}

// extraHeaders reads "Name: value" settings, where an empty one drops those before it.
func extraHeaders(c settings, key string) (http.Header, error) {
	header := http.Header{}
	for _, line := range c.All(key) {
		if name, value, ok := strings.Cut(line, ":"); ok {
			header.Add(name, strings.TrimSpace(value))
		} else if clear(header); line != "" {
			return nil, fmt.Errorf(`%s is not "Name: value"`, key)
		}
	}
	return header, nil
}

// scopedHeaders adds http.URL.extraHeader to the requests below each URL.
type scopedHeaders struct {
	config settings
	*http.Transport
}

func (s scopedHeaders) RoundTrip(req *http.Request) (*http.Response, error) {
	target := req.URL.Scheme + "://" + req.URL.Host + req.URL.Path
	for _, scope := range s.config.Subsections("http") {
		if !strings.HasPrefix(target, strings.TrimSuffix(scope, "/")+"/") {
			continue
		}
		header, err := extraHeaders(s.config, "http."+scope+".extraHeader")
		if err != nil {
			return nil, err
		}
		req = req.Clone(req.Context())
		for name, values := range header {
			req.Header[name] = values
		}
	}
	return s.Transport.RoundTrip(req)
}
