package server

import (
	"context"
	"io"

	"github.com/gitkeel/gitkeel/wire/internal/server/listen"
)

// ServeStream holds one conversation on a reader and a writer. To interrupt them,
// it closes those that are [io.Closer]s.
func (h *Handler) ServeStream(ctx context.Context, req Request, in io.Reader, out io.Writer) error {
	interrupt := func() {
		if c, ok := in.(io.Closer); ok {
			c.Close()
		}
		if c, ok := out.(io.Closer); ok {
			c.Close()
		}
	}
	work := func(ctx context.Context, x *exchange) error {
		if err := x.admit(ctx, noSection); err != nil {
			return err
		}
		return x.converse(ctx, x.conn)
	}
	link := listen.Link{In: in, Out: out, Interrupt: interrupt}
	return h.serve(ctx, &req, link, work, (*exchange).failInBand)
}
