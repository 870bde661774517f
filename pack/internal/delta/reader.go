package delta

import (
	"bufio"
	"errors"
	"io"
)

// Reader streams the result of a delta, for when that or its base is too large
// for memory. It holds back the last bytes unless the delta ends as it should.
type Reader struct {
	base           io.ReaderAt
	delta          *bufio.Reader
	baseSize, size int64
	left           int64 // Of the result, after the current instruction.

	offset, length int64 // The rest of that instruction. An insert's offset is negative.
	err            error
}

// NewReader reads the header of a delta and returns a reader of its result.
func NewReader(base io.ReaderAt, baseSize int64, delta io.Reader) (*Reader, error) {
	r := &Reader{base: base, delta: bufio.NewReader(delta), baseSize: baseSize}
	head, err := r.delta.Peek(MaxHeader)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	declared, size, width, err := parseHeader(head)
	if err != nil {
		return nil, err
	}
	if declared != baseSize {
		return nil, errBaseSize
	}
	r.size, r.left = size, size
	_, err = r.delta.Discard(width)
	return r, err
}

// Size returns the size that the delta declares for its result.
func (r *Reader) Size() int64 { return r.size }

// Read implements [io.Reader].
func (r *Reader) Read(p []byte) (n int, err error) {
	for r.err == nil {
		// After the last instruction, the delta's end is checked even if p is full.
		if r.length == 0 && (n < len(p) || r.left == 0) {
			r.err = r.next()
			continue
		}
		if n == len(p) {
			return n, nil
		}
		part := p[n:][:min(int64(len(p)-n), r.length)]
		r.err = r.fill(part)
		n += len(part)
	}
	if !errors.Is(r.err, io.EOF) {
		n = 0
	}
	return n, r.err
}

// next starts an instruction, or returns io.EOF at a proper end.
func (r *Reader) next() error {
	b, err := r.delta.Peek(8)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return err
	case len(b) == 0 && r.left == 0:
		return io.EOF
	case len(b) == 0:
		return errResultSize
	}
	width := 1
	r.offset, r.length = -1, int64(b[0])
	if b[0] >= 0x80 {
		r.offset, r.length, width = parseCopy(b)
		if r.offset+r.length > r.baseSize {
			return errRange
		}
	}
	if r.length == 0 {
		return errInstruction
	}
	r.left -= r.length
	if r.left < 0 {
		return errResultSize
	}
	_, err = r.delta.Discard(width)
	return err
}

// fill produces the next len(p) bytes of the current instruction.
func (r *Reader) fill(p []byte) (err error) {
	r.length -= int64(len(p))
	if r.offset < 0 {
		_, err = io.ReadFull(r.delta, p)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return errInstruction
		}
		return err
	}
	n, err := r.base.ReadAt(p, r.offset)
	r.offset += int64(n)
	if n == len(p) {
		return nil
	}
	if err == io.EOF {
		return io.ErrUnexpectedEOF
	}
	return err
}
