package pgtest

import (
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// Proxy stands between a client and the server, to count and to interfere.
type Proxy struct {
	URL   string
	Trips atomic.Int64 // How often a client has spoken after the server.

	hook  atomic.Pointer[func([]byte) Fate]
	route atomic.Pointer[route] // Of new connections.
}

// route is where some connections lead.
type route struct {
	address string
	silent  atomic.Bool // Nothing that clients send arrives.
}

// Fate is what becomes of something that a client sends.
type Fate int

// The fates other than Pass end the connection.
const (
	Pass       Fate = iota
	LoseQuery       // The server never sees it.
	LoseAnswer      // The server answers, and the client never sees that.
)

// Proxy returns a Proxy for a URL of the server, which lasts as long as the test.
func (s *Server) Proxy(t testing.TB, url string) *Proxy {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	p := &Proxy{URL: strings.Replace(url, s.Address, l.Addr().String(), 1)}
	p.Redirect(s)
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			go p.relay(client, p.route.Load())
		}
	}()
	return p
}

// Intercept has hook, which may be nil, see all that clients send from now on.
func (p *Proxy) Intercept(hook func(sent []byte) Fate) { p.hook.Store(&hook) }

// Redirect leads new connections to a server, as a name does that has been
// pointed there. Open connections stay where they are.
func (p *Proxy) Redirect(s *Server) { p.route.Store(&route{address: s.Address}) }

// Silence makes the open connections swallow what clients send, as those to a
// machine without power do. New connections work.
func (p *Proxy) Silence() {
	old := p.route.Swap(&route{address: p.route.Load().address})
	old.silent.Store(true)
}

func (p *Proxy) relay(client net.Conn, to *route) {
	defer client.Close()
	server, err := net.Dial("tcp", to.address)
	if err != nil {
		return
	}
	var answering sync.WaitGroup
	defer answering.Wait()
	defer server.Close()
	var asked, deaf atomic.Bool
	answering.Go(func() {
		defer client.Close()
		pump(client, server, func([]byte) bool { asked.Store(false); return !deaf.Load() })
	})
	pump(gatedWriter{server, &to.silent}, client, func(sent []byte) bool {
		if !asked.Swap(true) {
			p.Trips.Add(1)
		}
		fate := Pass
		if hook := p.hook.Load(); hook != nil && *hook != nil {
			fate = (*hook)(sent)
		}
		if fate == LoseAnswer {
			deaf.Store(true)
		}
		return fate != LoseQuery
	})
}

// pump copies until either side fails or admit refuses.
func pump(to io.Writer, from io.Reader, admit func([]byte) bool) {
	for buf := make([]byte, 64<<10); ; {
		n, err := from.Read(buf)
		if err != nil || !admit(buf[:n]) {
			return
		} else if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

// gatedWriter discards what is written while silent is set.
type gatedWriter struct {
	to     io.Writer
	silent *atomic.Bool
}

func (w gatedWriter) Write(p []byte) (int, error) {
	if w.silent.Load() {
		return len(p), nil
	}
	return w.to.Write(p)
}
