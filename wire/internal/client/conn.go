package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
)

// Options say how to reach a remote. wire.ConnectOptions documents the fields.
type Options struct {
	Transport     transport.Options
	ProtocolV0    bool
	ServerOptions []string
	Progress      func(storage.Progress)
	Messages      io.Writer
}

// Conn is one operation's connection to a remote.
type Conn struct {
	*remote.Session // Set by [Conn.Converse].
	Dialer          *transport.Dialer

	// PushFormat is the object format of what is to be pushed. The session takes it
	// if the remote offers a choice.
	PushFormat object.Format

	opts      Options
	callbacks sync.Mutex // Held while Progress or Messages is called.
}

// NewConn checks an address. It does not connect yet.
func NewConn(address string, opts Options) (*Conn, error) {
	dialer, err := transport.NewDialer(address, opts.Transport)
	if err != nil {
		return nil, err
	}
	return &Conn{Dialer: dialer, opts: opts}, nil
}

// Converse opens a session with a service, calls talk, and hangs up. An error
// starts with the action and the remote, as in "fetch from URL: ", and is safe
// to show.
func (c *Conn) Converse(ctx context.Context, service, action string, talk func() error) error {
	opts := remote.Options{V0: c.opts.ProtocolV0, ServerOptions: c.opts.ServerOptions, Format: c.PushFormat}
	if c.opts.Messages != nil {
		opts.Message = c.showMessage
	}
	session, err := remote.Open(ctx, c.Dialer, service, opts)
	if err != nil {
		return c.describeFailure(ctx, action, err)
	}
	c.Session = session
	defer session.Close()
	if err := talk(); err != nil {
		return c.describeFailure(ctx, action, err)
	}
	return nil
}

func (c *Conn) describeFailure(ctx context.Context, action string, err error) error {
	// A cancellation often shows up as a broken connection. The error must match it anyway.
	if ctx.Err() != nil && !errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("%w: %w", ctx.Err(), err)
	}
	return c.Dialer.CleanError(fmt.Errorf("%s %s: %w", action, c.Dialer, err))
}

func (c *Conn) showMessage(text []byte) {
	c.callbacks.Lock()
	defer c.callbacks.Unlock()
	_, _ = io.WriteString(c.opts.Messages, c.Dialer.Clean(string(text)))
}

// Progress returns a function that reports progress to the caller, from any
// goroutine. It returns nil if the caller wants no reports.
func (c *Conn) Progress() func(storage.Progress) {
	if c.opts.Progress == nil {
		return nil
	}
	return func(p storage.Progress) {
		c.callbacks.Lock()
		defer c.callbacks.Unlock()
		c.opts.Progress(p)
	}
}

// StartStage reports that a stage with a number of steps begins. It returns a
// function to call after each step, from any goroutine.
func (c *Conn) StartStage(stage string, steps int) (stepDone func()) {
	if c.opts.Progress == nil {
		return func() {}
	}
	p := storage.Progress{Stage: stage, Total: int64(steps)}
	c.Progress()(p)
	return func() {
		c.callbacks.Lock()
		defer c.callbacks.Unlock()
		p.Done++
		c.opts.Progress(p)
	}
}

// CheckFormat refuses a remote that names objects with another hash than repo does.
func (c *Conn) CheckFormat(repo *storage.Repository) error {
	if c.Format != repo.Format() {
		return fmt.Errorf("the remote's object format is %v, and this repository's is %v", c.Format, repo.Format())
	}
	return nil
}

// SharedODBs returns the names of the ODBs that both the remote and repo have. A
// pack between the two may leave out the blobs that are in those.
func (c *Conn) SharedODBs(ctx context.Context, repo *storage.Repository) ([]string, error) {
	theirs := c.ODBs()
	if len(theirs) == 0 {
		return nil, nil
	}
	ours, err := repo.ODBNames(ctx)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(theirs, func(name string) bool { return !slices.Contains(ours, name) }), nil
}
