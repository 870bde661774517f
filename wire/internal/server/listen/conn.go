package listen

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

// Link is how a transport reads from a client and writes to it.
type Link struct {
	In  io.Reader
	Out io.Writer

	// Interrupt makes blocked reads and writes return. It is called at most
	// once, from any goroutine.
	Interrupt func()

	Flush func() error // Sends what the transport has buffered. It may be nil.
}

// Conn counts the bytes on a Link, and gives up on a client that stalls. One
// goroutine may read while another writes.
type Conn struct {
	link Link
	idle time.Duration

	// These end the context that Watch returned, and say why it has ended.
	cancel context.CancelCauseFunc
	cause  func() error

	cancelInterrupt func() bool   // Reports false if Interrupt has already started.
	interrupted     chan struct{} // Closed when Interrupt has returned.

	// A timer runs only while a read or a write is in progress.
	readTimer, writeTimer *time.Timer

	bytesIn, bytesOut atomic.Int64
}

// Watch returns a Conn for link, and a context for the work on it. The context ends
// when a write fails, or when one read or write has waited for as long as idle.
// Whatever ends the context, the link is then interrupted.
func Watch(ctx context.Context, link Link, idle time.Duration) (context.Context, *Conn) {
	c := &Conn{link: link, idle: idle, interrupted: make(chan struct{})}
	ctx, c.cancel = context.WithCancelCause(ctx)
	c.cause = func() error { return context.Cause(ctx) }
	c.cancelInterrupt = context.AfterFunc(ctx, func() {
		defer close(c.interrupted)
		link.Interrupt()
	})
	stalled := func() { c.cancel(fmt.Errorf("the client stalled for the limit Idle (%v)", idle)) }
	c.readTimer = time.AfterFunc(idle, stalled)
	c.readTimer.Stop()
	c.writeTimer = time.AfterFunc(idle, stalled)
	c.writeTimer.Stop()
	return ctx, c
}

// Release ends the context without interrupting the link. If an interruption has
// already started, Release waits for it.
func (c *Conn) Release() {
	if !c.cancelInterrupt() {
		<-c.interrupted
	}
	c.cancel(nil)
}

// TakeCounts returns the bytes read and written since its last call.
func (c *Conn) TakeCounts() (in, out int64) { return c.bytesIn.Swap(0), c.bytesOut.Swap(0) }

func (c *Conn) Read(p []byte) (int, error) {
	c.readTimer.Reset(c.idle)
	defer c.readTimer.Stop()
	n, err := c.link.In.Read(p)
	c.bytesIn.Add(int64(n))
	if err != nil {
		err = cmp.Or(c.cause(), err) // An interrupted read may look like a clean end.
	}
	return n, err
}

func (c *Conn) Write(p []byte) (n int, err error) {
	err = c.watchOutput(func() error {
		n, err = c.link.Out.Write(p)
		return err
	})
	c.bytesOut.Add(int64(n))
	return n, err
}

// Flush sends what the transport has buffered.
func (c *Conn) Flush() error {
	if c.link.Flush == nil {
		return nil
	}
	return c.watchOutput(c.link.Flush)
}

// watchOutput runs a write or a flush under the timer. A failure ends the context.
func (c *Conn) watchOutput(call func() error) error {
	c.writeTimer.Reset(c.idle)
	defer c.writeTimer.Stop()
	err := call()
	if err != nil {
		c.cancel(fmt.Errorf("the client went away: %w", err))
	}
	return err
}
