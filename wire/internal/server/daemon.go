package server

import (
	"context"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/listen"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// greetingTimeout is how long a git:// client may take to say what it wants.
const greetingTimeout = 30 * time.Second

// ServeDaemonConn serves one git:// connection. The client first sends a greeting
// that names the service and the repository. The rest is like any other stream.
// It is a [listen.Handler].
func (h *Handler) ServeDaemonConn(ctx, accepting context.Context, conn net.Conn) {
	in := pktline.NewReader(conn)
	_ = conn.SetReadDeadline(time.Now().Add(min(greetingTimeout, h.Shared.limits.Idle)))
	// A shutdown does not wait for a client that has yet to speak.
	cancelClose := context.AfterFunc(accepting, func() { conn.Close() })
	greeting, greetingErr := request.ReadDaemon(in)
	if !cancelClose() {
		return // The shutdown has closed the connection.
	}
	_ = conn.SetReadDeadline(time.Time{})
	if greetingErr == io.EOF {
		return // A health check connects and hangs up.
	}

	req := &Request{
		Repo:       greeting.Path,
		Push:       greeting.Service == protocol.ReceivePack,
		Host:       greeting.Host,
		RemoteAddr: conn.RemoteAddr().String(),
		Protocol:   greeting.Protocol,
	}
	work := func(ctx context.Context, x *exchange) error {
		// A bad greeting fails here, so that it is reported like any other failure.
		if greetingErr != nil {
			return greetingErr
		}
		if !protocol.IsService(greeting.Service) {
			return refuseWith(http.StatusForbidden, "unknown service %.100q", greeting.Service)
		}
		if err := x.admit(ctx, daemonSection); err != nil {
			return err
		}
		return x.converse(ctx, x.conn)
	}
	link := listen.Link{In: in.Rest(), Out: conn, Interrupt: func() { conn.Close() }}
	_ = h.serve(ctx, req, link, work, (*exchange).failInBand)
}
