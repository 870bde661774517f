// Package listen accepts connections, and watches over the clients on them.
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
	retryDelay = 100 * time.Millisecond
	lingerTime = 2 * time.Second
)

// Handler serves one connection. When accepting ends, it should finish what it
// is doing and start nothing more.
type Handler func(ctx, accepting context.Context, conn net.Conn)

// Serve passes each connection to handle on its own goroutine, and then closes
// it. Once l is closed, it waits for them and returns nil. The end of ctx
// closes l and every connection.
func Serve(ctx context.Context, l net.Listener, handle Handler) error {
	var running sync.WaitGroup
	defer running.Wait()
	accepting, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(ctx, func() { l.Close() })()
	for {
		conn, err := l.Accept()
		var shortage interface{ Temporary() bool }
		switch {
		case err == nil:
			running.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(ctx, func() { conn.Close() })()
				handle(ctx, accepting, conn)
				linger(conn)
			})
		case errors.Is(err, net.ErrClosed):
			return nil
		case errors.As(err, &shortage) && shortage.Temporary():
			time.Sleep(retryDelay) // Out of descriptors, most likely.
		default:
			return err
		}
	}
}

// linger lets the client read the last words: closing a socket with unread
// input resets it, and discards what is still on its way.
func linger(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, conn)
	}
}
