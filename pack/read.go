package pack

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// maxBytes is the size of the largest object that [Pack.Bytes] returns.
const maxBytes = 1 << 30

// Stat describes an object without rebuilding it. It does not read an entry
// above 1 MiB in full, and so cannot check that one's CRC-32.
func (p *Pack) Stat(ctx context.Context, pos int) (info object.Info, err error) {
	if !p.index.hasCRC { // Without CRC-32s, only hashing the content can check a header.
		return p.statByReading(ctx, pos)
	}
	err = p.readGuarded(ctx, pos, func(o *Order, x *expander) (err error) {
		info.ID = p.index.ID(pos)
		if err := p.startChain(o, x, pos); err != nil {
			return err
		}
		e := &x.chain[0].entry
		if info.Size, err = x.objectSize(p.file, e); err != nil {
			return atOffset(e.offset, err)
		}
		info.Type, err = p.typeOf(o, x)
		return err
	})
	if err != nil && p.canSpare(ctx, err) {
		return p.statByReading(ctx, pos)
	}
	return info, err
}

func (p *Pack) statByReading(ctx context.Context, pos int) (object.Info, error) {
	r, err := p.Read(ctx, pos)
	if err != nil {
		return object.Info{}, err
	}
	return r.Info, r.Close()
}

// Bytes returns an object's whole content, up to 1 GiB. The bytes stay valid,
// but may be shared with the cache and other callers: do not change them.
func (p *Pack) Bytes(ctx context.Context, pos int) (object.Type, []byte, error) {
	if pos >= 0 && !p.closed.Load() && ctx.Err() == nil {
		if typ, data, ok := p.cache.get(p.key(pos)); ok {
			return typ, data, nil
		}
	}
	info, data, stream, err := p.fetch(ctx, pos, nil)
	if stream == nil {
		return info.Type, data, err
	}
	defer stream.Close()
	if info.Size > maxBytes {
		return 0, nil, p.named(&LimitError{"Pack.Bytes", maxBytes, "object " + info.ID.String()})
	}
	data, err = readAll(nil, stream, info.Size)
	return info.Type, data, err
}

// Read streams an object of any size in bounded memory. If the object turns out
// to be damaged, the reader fails instead of giving its last bytes. It may also
// fail once ctx is done.
func (p *Pack) Read(ctx context.Context, pos int) (*object.Reader, error) {
	loan := loans.Get().(*[]byte)
	info, data, stream, err := p.fetch(ctx, pos, loan)
	if err != nil {
		return nil, err
	}
	if stream != nil {
		return &object.Reader{Info: info, ReadCloser: stream}, nil
	}
	r := &struct { // One allocation for both.
		outer object.Reader
		inner sliceReader
	}{}
	r.inner.Reset(data)
	r.inner.loan = loan
	r.outer = object.Reader{Info: info, ReadCloser: &r.inner}
	return &r.outer, nil
}

// fetch returns an object's content, or a stream of it if it is large. If loan
// is not nil, the content may be built in that buffer.
func (p *Pack) fetch(ctx context.Context, pos int, loan *[]byte) (info object.Info, data []byte, stream *objectStream, err error) {
	err = p.readGuarded(ctx, pos, func(o *Order, x *expander) (err error) {
		info.ID, x.loan = p.index.ID(pos), loan
		data, stream, err = p.rebuild(ctx, o, x, pos, &info)
		return err
	})
	return info, data, stream, err
}

// readGuarded runs a read of one object. Meanwhile it keeps the pack open, and
// turns a fault in a mapping into an error.
func (p *Pack) readGuarded(ctx context.Context, pos int, read func(*Order, *expander) error) (err error) {
	if pos < 0 || pos >= p.Len() {
		return p.named(fmt.Errorf("position %d: %w", pos, fs.ErrInvalid))
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := p.acquire(); err != nil {
		return p.named(err)
	}
	defer p.release()
	defer vfs.Guard().Recover(&err, p.name)
	o, err := p.order()
	if err == nil {
		x := getExpander()
		err = read(o, x)
		x.put()
	}
	if err != nil {
		return p.aboutObject(p.index.ID(pos), err)
	}
	return nil
}

func (p *Pack) aboutObject(id object.ID, err error) error {
	return fmt.Errorf("%s: object %s: %w", p.name, id, err)
}

func (p *Pack) key(pos int) cacheKey { return cacheKey{p.owner, int64(pos)} }

// loans holds the buffers that readers borrow until they are closed.
var loans = sync.Pool{New: func() any { return new([]byte) }}

// sliceReader reads an object from memory, and gives back its buffer on Close.
type sliceReader struct {
	bytes.Reader
	loan *[]byte
}

func (r *sliceReader) Close() error {
	if r.loan != nil && cap(*r.loan) <= maxIdleBuffer {
		loans.Put(r.loan)
	}
	*r = sliceReader{}
	return nil
}

// objectStream keeps its pack open, and the base of its delta, until Close.
type objectStream struct {
	r    io.Reader // Nil once closed.
	pack *Pack
	pos  int
	id   object.ID
	base content
}

func (s *objectStream) Read(b []byte) (n int, err error) {
	err = fs.ErrClosed
	if s.r != nil {
		n, err = s.r.Read(b)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = s.pack.aboutObject(s.id, err)
		if errors.Is(err, object.ErrCorrupt) {
			s.pack.damaged.Store(s.pos, true)
		}
	}
	return n, err
}

func (s *objectStream) Close() error {
	if s.r != nil {
		s.r = nil
		s.base.close()
		s.pack.release()
	}
	return nil
}
