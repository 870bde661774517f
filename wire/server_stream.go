package wire

import (
	"context"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/wire/internal/listen"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/request"
)

// daemonGreeting is how long a git:// client may take to say what it wants.
const daemonGreeting = 30 * time.Second

// ServeStream holds one conversation, as git-upload-pack or git-receive-pack
// does on its standard input and output. A nil req is a fetch in version 0.
// The client has been told of the error that it returns, where that was possible.
//
// If ctx ends or the client stalls, ServeStream interrupts in and out by
// closing them, provided they are [io.Closer]s. Otherwise it leaves them open.
func (s *Server) ServeStream(ctx context.Context, req *Request, in io.Reader, out io.Writer) error {
	own := new(Request)
	if req != nil {
		*own = *req
	}
	link := listen.Link{In: in, Out: out, Interrupt: func() {
		if c, ok := in.(io.Closer); ok {
			c.Close()
		}
		if c, ok := out.(io.Closer); ok {
			c.Close()
		}
	}}
	return s.serve(ctx, own, link, func(ctx context.Context, x *exchange) error {
		if err := x.admit(ctx, ""); err != nil {
			return err
		}
		return x.converse(ctx, x.conn)
	}, (*exchange).failInBand)
}

// ServeDaemon serves the git:// protocol, which has no authentication: its
// requests have no User. To stop gracefully close l, and it returns nil when the
// last connection has ended. The end of ctx closes l and those connections.
func (s *Server) ServeDaemon(ctx context.Context, l net.Listener) error {
	return listen.Serve(ctx, l, s.serveDaemonConn)
}

func (s *Server) serveDaemonConn(ctx, accepting context.Context, conn net.Conn) {
	s.init()
	in := pktline.NewReader(conn)
	_ = conn.SetReadDeadline(time.Now().Add(min(daemonGreeting, s.limits.Idle)))
	spare := context.AfterFunc(accepting, func() { conn.Close() }) // A shutdown waits for no silent client.
	hello, err := request.ReadDaemon(in)
	if !spare() {
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	if err == io.EOF {
		return // A health check.
	}
	req := &Request{Repo: hello.Path, Push: hello.Service == protocol.ReceivePack,
		Host: hello.Host, RemoteAddr: conn.RemoteAddr().String(), Protocol: hello.Protocol}
	link := listen.Link{In: in.Rest(), Out: conn, Interrupt: func() { conn.Close() }}
	_ = s.serve(ctx, req, link, func(ctx context.Context, x *exchange) error {
		if err != nil {
			return err
		}
		if !req.Push && hello.Service != protocol.UploadPack {
			return refuseWith(http.StatusForbidden, "unknown service %.100q", hello.Service)
		}
		if err := x.admit(ctx, "daemon"); err != nil {
			return err
		}
		return x.converse(ctx, x.conn)
	}, (*exchange).failInBand)
}
