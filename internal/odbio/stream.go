package odbio

import (
	"context"
	"fmt"
	"io"
	"io/fs"

	"github.com/gitkeel/gitkeel/object"
)

// Stream returns a reader of the pieces that next returns, up to io.EOF. A
// piece need only stay valid until the next call. The reader calls release
// once, when it is closed, and names the object in its errors.
func Stream(ctx context.Context, info object.Info, next func() ([]byte, error), release func() error) *object.Reader {
	return &object.Reader{Info: info, ReadCloser: &stream{ctx: ctx, id: info.ID, next: next, release: release}}
}

type stream struct {
	ctx     context.Context
	id      object.ID
	next    func() ([]byte, error)
	release func() error
	rest    []byte
	err     error
}

func (s *stream) Read(p []byte) (int, error) {
	for len(s.rest) == 0 && s.err == nil {
		if s.err = s.ctx.Err(); s.err == nil {
			s.rest, s.err = s.next()
		}
		if s.err != nil && s.err != io.EOF { //nolint:errorlint // A wrapped EOF is a failure.
			s.err = fmt.Errorf("read %s: %w", s.id, s.err)
		}
	}
	if s.err != nil {
		return 0, s.err
	}
	n := copy(p, s.rest)
	s.rest = s.rest[n:]
	return n, nil
}

func (s *stream) Close() error {
	release := s.release
	s.release, s.err = nil, fs.ErrClosed
	if release == nil {
		return nil
	}
	return release()
}
