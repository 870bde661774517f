// Package listen accepts connections, and watches over the clients on them.
//
// [Serve] is the accept loop of git:// and SSH. [Watch] works on every transport: it
// puts a timer on each read and write. If one of them waits too long, the request's
// context ends and the transport is told to interrupt the blocked call.
package listen

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

const (
	retryDelay = 100 * time.Millisecond // After Accept has failed for a passing reason.
	lingerTime = 2 * time.Second        // For a client to read the end of the reply.
)

// Handler serves one connection. The context accepting ends when the server starts
// to shut down. The Handler should then finish what it is doing, and start nothing more.
type Handler func(ctx, accepting context.Context, conn net.Conn)

// Serve passes each connection to handle on its own goroutine, and then closes
// the connection. Once l is closed, Serve waits for the handlers and returns nil.
// The end of ctx closes l and every connection.
func Serve(ctx context.Context, l net.Listener, handle Handler) error {
	var running sync.WaitGroup
	defer running.Wait()
	accepting, stopAccepting := context.WithCancel(ctx)
	defer stopAccepting()
	cancelClose := context.AfterFunc(ctx, func() { l.Close() })
	defer cancelClose()
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			running.Go(func() { serveConn(ctx, accepting, conn, handle) })
		case errors.Is(err, net.ErrClosed):
			return nil
		case isTemporary(err):
			time.Sleep(retryDelay) // Most likely, the process is out of descriptors.
		default:
			return err
		}
	}
}

func isTemporary(err error) bool {
	var netErr interface{ Temporary() bool }
	return errors.As(err, &netErr) && netErr.Temporary()
}

func serveConn(ctx, accepting context.Context, conn net.Conn, handle Handler) {
	defer conn.Close()
	cancelClose := context.AfterFunc(ctx, func() { conn.Close() })
	defer cancelClose()
	handle(ctx, accepting, conn)
	linger(conn)
}

// linger lets the client read the end of the reply. Closing a socket that has unread
// input resets it, which discards the output that is still on its way. So linger
// closes only the sending half, and drops input until the client hangs up.
func linger(conn net.Conn) {
	half, ok := conn.(interface{ CloseWrite() error })
	if !ok {
		return
	}
	if err := half.CloseWrite(); err != nil {
		return
	}
	_ = conn.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.Copy(io.Discard, conn)
}
