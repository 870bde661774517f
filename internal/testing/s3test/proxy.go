package s3test

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"sync"
	"testing"
)

// Proxy stands between a client and the server, to count and to interfere.
type Proxy struct {
	Endpoint string

	mu       sync.Mutex
	requests []Request
	hook     func(r *http.Request, answered bool)
}

// Request is one that the server answered.
type Request struct {
	Method, Path string
	Bytes        int64 // The length of the answer.
}

// Proxy returns a Proxy that lasts as long as the test.
func (s *Server) Proxy(t testing.TB) *Proxy {
	p, transport := new(Proxy), &http.Transport{DisableCompression: true}
	call := func(r *http.Request, answered bool) {
		p.mu.Lock()
		hook := p.hook
		p.mu.Unlock()
		if hook != nil {
			hook(r, answered)
		}
	}
	web := httptest.NewServer(&httputil.ReverseProxy{
		Transport: transport,
		Rewrite: func(r *httputil.ProxyRequest) { // The Host header is signed, and stays.
			r.Out.URL.Scheme, r.Out.URL.Host = "http", s.address
			call(r.In, false)
		},
		ModifyResponse: func(r *http.Response) error {
			call(r.Request, true)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.requests = append(p.requests, Request{r.Request.Method, r.Request.URL.Path, r.ContentLength})
			return nil
		},
		ErrorHandler: func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) },
	})
	t.Cleanup(func() {
		web.Close()
		transport.CloseIdleConnections()
	})
	p.Endpoint = web.URL
	return p
}

// Intercept sets a hook, or removes it if hook is nil. The hook is called twice
// for each request: before the server sees it, and then, with answered set,
// before the client sees the answer.
func (p *Proxy) Intercept(hook func(r *http.Request, answered bool)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hook = hook
}

// Take returns the requests since the last call.
func (p *Proxy) Take() (requests []Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	requests, p.requests = p.requests, nil
	return requests
}
