package odbio

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/gitkeel/gitkeel/object"
)

// Exact returns a reader of an object's content that fails unless info is
// well formed and r ends cleanly after info.Size bytes. It holds the last bytes
// back until it has seen that end, so a caller that has received every byte may
// commit them. For an empty object, the caller must still call Read once.
func Exact(ctx context.Context, info object.Info, r io.Reader) io.Reader {
	e := &exact{ctx: ctx, r: r, size: info.Size, left: info.Size}
	if info.ID.IsZero() || !info.Type.Valid() || info.Size < 0 {
		e.err = fmt.Errorf("no object has id %q, type %d and size %d", info.ID, info.Type, info.Size)
	}
	return e
}

type exact struct {
	ctx        context.Context
	r          io.Reader
	size, left int64
	err        error
}

func (e *exact) Read(p []byte) (n int, err error) {
	if e.err == nil {
		e.err = e.ctx.Err()
	}
	if e.err != nil {
		return 0, e.err
	}
	if e.left > 0 {
		n, err = e.r.Read(p[:min(int64(len(p)), e.left)])
		e.left -= int64(n)
	}
	switch {
	case errors.Is(err, io.EOF) && e.left > 0:
		err = Corruptf("content ends after %d of %d bytes", e.size-e.left, e.size)
	case err == nil && e.left == 0:
		// The source must end here: only io.EOF is good.
		_, err = io.ReadFull(e.r, make([]byte, 1))
		if err == nil {
			err = Corruptf("content is longer than its %d bytes", e.size)
		}
	}
	e.err = err
	if err != nil && err != io.EOF { //nolint:errorlint // A wrapped EOF is a failure.
		return 0, err
	}
	return n, err
}

// Chunks passes an object's content to emit in pieces of size bytes, the last
// one shorter, checked as by [Exact]. A piece is valid until emit returns.
func Chunks(ctx context.Context, info object.Info, r io.Reader, size int, emit func(index int64, chunk []byte) error) error {
	r = Exact(ctx, info, r)
	buf := make([]byte, max(0, min(info.Size, int64(size))))
	for i, left := int64(0), info.Size; left > 0; i, left = i+1, left-int64(size) {
		chunk := buf[:min(left, int64(size))]
		if _, err := io.ReadFull(r, chunk); err != nil {
			return err
		}
		if err := emit(i, chunk); err != nil {
			return err
		}
	}
	// An empty object has no chunk, and is checked only by this read.
	if _, err := r.Read(nil); err != io.EOF {
		return err
	}
	return nil
}
