package listen

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

// Link is a transport's way to a client.
type Link struct {
	In  io.Reader
	Out io.Writer

	// Interrupt makes blocked reads and writes return. It is called at most
	// once, from any goroutine.
	Interrupt func()

	Flush func() error // Optional.
}

// Conn counts the bytes on a Link, and gives up on a client that stalls. One
// goroutine may read while another writes.
type Conn struct {
	link             Link
	idle             time.Duration
	cancel           context.CancelCauseFunc
	cause            func() error
	stop             func() bool
	interrupted      chan struct{}
	reading, writing *time.Timer
	in, out          atomic.Int64
}

// Watch returns a context that ends when a write fails or any call has waited
// for idle. Its end, for any cause, interrupts the link.
func Watch(ctx context.Context, link Link, idle time.Duration) (context.Context, *Conn) {
	c := &Conn{link: link, idle: idle, interrupted: make(chan struct{})}
	ctx, c.cancel = context.WithCancelCause(ctx)
	c.cause = func() error { return context.Cause(ctx) }
	c.stop = context.AfterFunc(ctx, func() {
		defer close(c.interrupted)
		link.Interrupt()
	})
	stalled := func() { c.cancel(fmt.Errorf("the client stalled for the limit Idle (%v)", idle)) }
	c.reading, c.writing = time.AfterFunc(idle, stalled), time.AfterFunc(idle, stalled)
	c.reading.Stop()
	c.writing.Stop()
	return ctx, c
}

// Release ends the context. Interrupt does not run after it returns.
func (c *Conn) Release() {
	if !c.stop() {
		<-c.interrupted
	}
	c.cancel(nil)
}

// TakeCounts returns the bytes read and written since its last call.
func (c *Conn) TakeCounts() (in, out int64) { return c.in.Swap(0), c.out.Swap(0) }

func (c *Conn) Read(p []byte) (int, error) {
	c.reading.Reset(c.idle)
	defer c.reading.Stop()
	n, err := c.link.In.Read(p)
	c.in.Add(int64(n))
	if err != nil {
		err = cmp.Or(c.cause(), err) // An interrupted read may look like a clean end.
	}
	return n, err
}

func (c *Conn) Write(p []byte) (n int, err error) {
	err = c.output(func() error {
		n, err = c.link.Out.Write(p)
		return err
	})
	c.out.Add(int64(n))
	return n, err
}

// Flush sends what the transport has buffered.
func (c *Conn) Flush() error {
	if c.link.Flush == nil {
		return nil
	}
	return c.output(c.link.Flush)
}

func (c *Conn) output(call func() error) error {
	c.writing.Reset(c.idle)
	defer c.writing.Stop()
	err := call()
	if err != nil {
		c.cancel(fmt.Errorf("the client went away: %w", err))
	}
	return err
}
