package transport

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/internal/pktline"
)

// A link is a two-way byte stream to a service. Reads and writes must fail
// once the context that opened it ends.
type link struct {
	io.Reader
	io.WriteCloser        // Close tells the remote that no more comes.
	release        func() // If set, waits for the link's goroutines after the context has ended.
}

// An opener connects to a service. The link ends with the watchdog's context.
type opener func(w *watchdog, service, parameters string) (link, error)

// stream is a Conn over a link. It writes in the background, because a remote
// may answer, or refuse, before it has read all of a request.
type stream struct {
	link     link
	watchdog *watchdog
	writing  sync.WaitGroup
}

func (d *Dialer) dialStream(ctx context.Context, service, parameters string, open opener) (Conn, error) {
	s := &stream{watchdog: newWatchdog(ctx, d.opts.Timeout)}
	err := s.watchdog.wait(func() (err error) {
		s.link, err = open(s.watchdog, service, parameters)
		return err
	})
	if err != nil {
		s.watchdog.cancel(nil)
		return nil, err
	}
	return s, nil
}

func (s *stream) Stateless() bool { return false }

func (s *stream) Read(p []byte) (int, error) { return s.watchdog.read(s.link, p) }

// Send waits until the last request has been written, and starts to write this one.
func (s *stream) Send(request *io.SectionReader) error {
	_ = s.watchdog.wait(func() error {
		s.writing.Wait()
		return nil
	})
	s.writing.Go(func() {
		// A failed write is not reported, because the reply will say more about it.
		if _, err := io.Copy(s.link, s.watchdog.outgoing(request)); err != nil {
			_ = s.link.Close()
		}
	})
	return context.Cause(s.watchdog.ctx)
}

// Close gives a last short request a moment to go out, so that the remote sees an
// orderly end. Then it breaks the link.
func (s *stream) Close() error {
	giveUp := time.AfterFunc(time.Second/4, func() { s.watchdog.cancel(nil) })
	s.writing.Wait()
	_ = s.link.Close()
	giveUp.Stop()
	s.watchdog.cancel(nil)
	if s.link.release != nil {
		s.link.release()
	}
	return nil
}

// address returns the host with its port, or else with the given one.
func (e *Endpoint) address(defaultPort string) string {
	if (&url.URL{Host: e.Host}).Port() != "" {
		return e.Host
	}
	return net.JoinHostPort(e.Hostname(), defaultPort)
}

// connect returns a TCP connection that is closed when ctx ends.
func connect(ctx context.Context, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = conn.Close() })
	}
	return conn, err
}

// openDaemon speaks git://, where one packet names the service:
// "SERVICE PATH\0host=HOST\0", then "\0PARAMETER\0" if there is one.
func (d *Dialer) openDaemon(w *watchdog, service, parameters string) (link, error) {
	conn, err := connect(w.ctx, d.address("9418"))
	if err != nil {
		return link{}, err
	}
	request := fmt.Appendf(nil, "%s %s\x00host=%s\x00", service, d.Path, d.Host)
	if parameters != "" {
		request = fmt.Appendf(request, "\x00%s\x00", parameters)
	}
	out := pktline.NewWriter(conn)
	out.Packet(request)
	return link{Reader: conn, WriteCloser: halfCloser{conn.(*net.TCPConn)}}, out.Send()
}

// halfCloser closes only the writing side, so that the reply can still be read.
type halfCloser struct{ conn *net.TCPConn }

func (h halfCloser) Write(p []byte) (int, error) { return h.conn.Write(p) }
func (h halfCloser) Close() error                { return h.conn.CloseWrite() }

// openLocal runs the service on a goroutine. Its failure ends the reply.
func (d *Dialer) openLocal(w *watchdog, service, parameters string) (link, error) {
	requests, requestWriter := io.Pipe()
	replies, replyWriter := io.Pipe()
	context.AfterFunc(w.ctx, func() {
		_ = requestWriter.CloseWithError(w.ctx.Err())
		_ = replies.Close()
	})
	var serving sync.WaitGroup
	serving.Go(func() {
		_ = replyWriter.CloseWithError(d.opts.Serve(w.ctx, d.Path, service, parameters, requests, replyWriter))
		_ = requests.Close()
	})
	return link{replies, requestWriter, serving.Wait}, nil
}

// shellQuote quotes as git does, which is the only form that git-shell takes.
func shellQuote(s string) string {
	return "'" + strings.NewReplacer("'", `'\''`, "!", `'\!'`).Replace(s) + "'"
}
