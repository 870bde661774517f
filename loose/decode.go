package loose

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"
	"sync"

	"github.com/klauspost/compress/zlib"

	"github.com/gitkeel/gitkeel/object"
)

const maxHeader = len("commit 9223372036854775807\x00")

// Decode reads the header of the loose object in r and returns a reader of its
// content. Closing that does not close r.
//
// The object must be all that r holds. The content's last read fails with
// [object.ErrCorrupt] if the size or zlib's checksum is wrong or more bytes
// follow. An error of r's own is passed on as it is. Decode does not know the
// id: check it with [object.Verify].
func Decode(r io.Reader) (object.Type, int64, io.ReadCloser, error) {
	z := inflaters.Get().(*inflater)
	t, size, err := z.start(r)
	if err != nil {
		z.release()
		return 0, 0, nil, err
	}
	return t, size, &content{z: z, size: size, left: size}, nil
}

var inflaters = sync.Pool{New: func() any {
	return &inflater{in: bufio.NewReaderSize(nil, 32<<10)}
}}

// inflater is the reusable state of one Decode.
type inflater struct {
	src  source
	in   *bufio.Reader
	zlib io.Reader
	buf  [maxHeader]byte
}

// source remembers a reader's failure, so that an I/O error is not mistaken for
// a damaged object.
type source struct {
	r   io.Reader
	err error
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.r.Read(p)
	if err != nil && err != io.EOF {
		s.err = err
	}
	return n, err
}

func (z *inflater) release() {
	z.src = source{}
	inflaters.Put(z)
}

// start begins to inflate r, and reads the object's header.
func (z *inflater) start(r io.Reader) (t object.Type, size int64, err error) {
	z.src = source{r: r}
	z.in.Reset(&z.src)
	_, err = z.in.Peek(1)
	if err == io.EOF {
		return 0, 0, corruptf("loose object is empty")
	}
	if err != nil {
		return 0, 0, err
	}
	if z.zlib == nil {
		z.zlib, err = zlib.NewReader(z.in)
	} else {
		err = z.zlib.(zlib.Resetter).Reset(z.in, nil)
	}
	if err != nil {
		return 0, 0, z.explain(err)
	}
	for i := range z.buf {
		if _, err := io.ReadFull(z.zlib, z.buf[i:i+1]); err != nil {
			return 0, 0, z.explain(err)
		}
		if z.buf[i] == 0 {
			return parseHeader(string(z.buf[:i]))
		}
	}
	return 0, 0, corruptf("loose object has no header")
}

// parseHeader reads "TYPE SIZE". The header is hashed, so a size has only one
// spelling: no sign and no leading zero.
func parseHeader(header string) (object.Type, int64, error) {
	name, digits, _ := strings.Cut(header, " ")
	t, typeErr := object.ParseType(name)
	size, sizeErr := strconv.ParseUint(digits, 10, 63)
	if typeErr != nil || sizeErr != nil || len(digits) > 1 && digits[0] == '0' {
		return 0, 0, corruptf("loose object has the header %q", header)
	}
	return t, int64(size), nil
}

// explain turns an error from zlib into the one to report: the reader's own
// failure if there was one, and otherwise a description of the damage.
func (z *inflater) explain(err error) error {
	switch {
	case z.src.err != nil:
		return z.src.err
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return corruptf("loose object is truncated")
	}
	return corruptf("loose object does not inflate: %v", err)
}

// content reads what follows the header.
type content struct {
	z          *inflater // Nil once closed.
	size, left int64
	err        error
}

func (c *content) Read(p []byte) (int, error) {
	if c.err != nil {
		return 0, c.err
	}
	var n int
	var err error
	if c.left > 0 {
		n, err = c.z.zlib.Read(p[:min(int64(len(p)), c.left)])
		c.left -= int64(n)
	}
	switch {
	case err != nil && err != io.EOF:
		c.err = c.z.explain(err)
	case c.left == 0:
		c.err = c.finish(err == io.EOF)
	case err == io.EOF:
		c.err = corruptf("loose object ends after %d of %d bytes", c.size-c.left, c.size)
	}
	if c.err != nil && !errors.Is(c.err, io.EOF) {
		return 0, c.err
	}
	return n, c.err
}

// finish returns io.EOF if nothing follows the content, inside the zlib stream
// or after it. A stream that has ended must not be read again.
func (c *content) finish(ended bool) error {
	if !ended {
		n, err := io.ReadFull(c.z.zlib, c.z.buf[:1])
		if n > 0 {
			return corruptf("loose object is longer than its %d bytes", c.size)
		}
		if err != io.EOF {
			return c.z.explain(err)
		}
	}
	if _, err := c.z.in.ReadByte(); err != nil {
		return err
	}
	return corruptf("garbage follows the loose object")
}

func (c *content) Close() error {
	if c.z != nil {
		c.z.release()
		c.z, c.err = nil, fs.ErrClosed
	}
	return nil
}

func corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", object.ErrCorrupt, fmt.Sprintf(format, args...))
}
