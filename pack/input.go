package pack

import (
	"bufio"
	"context"
	"hash"
	"hash/crc32"
	"io"

	"github.com/gitkeel/gitkeel/pack/internal/inflate"
)

const (
	minInputBuffer = 4 << 10
	maxInputBuffer = 256 << 10
)

var errEarlyEnd = corruptf("pack ends early")

// input buffers an arriving pack. It writes the consumed bytes to a file, and
// adds them to the pack's checksum and to the current entry's CRC-32.
//
// A sender may wait for our answer without closing the stream, so reading past
// the pack could block for ever. Callers therefore ask only for bytes that a
// whole pack must still have. The inflater may look ahead all the same, because
// the pack's trailer is longer than its lookahead.
type input struct {
	ctx     context.Context
	r       io.Reader
	err     error // The error that r last returned.
	peeked  int   // The bytes at the end of buf that a *bufio.Reader still holds.
	w       io.Writer
	sum     hash.Hash
	maxSize int64

	buf     []byte
	start   int64  // The offset of buf in the pack.
	pos     int    // How much of buf has been consumed.
	crc     uint32 // The CRC-32 of the current entry, up to crcFrom in buf.
	crcFrom int
}

func (in *input) offset() int64 { return in.start + int64(in.pos) }

// unread returns the buffered bytes, of which there are at least n unless the
// stream has ended.
func (in *input) unread(n int) ([]byte, error) {
	for len(in.buf)-in.pos < n && in.err != io.EOF { //nolint:errorlint // A wrapped EOF is a failure, with a cause to report.
		if in.err != nil {
			return nil, in.err
		}
		if cap(in.buf)-len(in.buf) < minInputBuffer/4 {
			if err := in.flush(); err != nil {
				return nil, err
			}
		}
		in.err = in.ctx.Err()
		if in.err == nil {
			in.read()
		}
	}
	return in.buf[in.pos:], nil
}

// read appends more input to buf. From a *bufio.Reader it only peeks, so that
// whatever follows the pack stays in that reader.
func (in *input) read() {
	var n int
	room := in.buf[len(in.buf):cap(in.buf)]
	if b, ok := in.r.(*bufio.Reader); !ok {
		n, in.err = io.ReadAtLeast(in.r, room, 1)
	} else {
		_, _ = b.Discard(in.peeked) // More is needed, so all of these belonged to the pack.
		_, in.err = b.Peek(1)
		ahead, _ := b.Peek(b.Buffered())
		n = copy(room, ahead)
		in.peeked = n
	}
	in.buf = in.buf[:len(in.buf)+n]
}

// More implements [inflate.Source].
func (in *input) More(used int) ([]byte, error) {
	in.pos += used
	return in.unread(inflate.Lookahead)
}

// take consumes n bytes, which are valid until the next call.
func (in *input) take(n int) ([]byte, error) {
	b, err := in.unread(n)
	if err != nil {
		return nil, err
	}
	if len(b) < n {
		return nil, errEarlyEnd
	}
	in.pos += n
	return b[:n], nil
}

// takeCRC returns the CRC-32 of what was consumed since the last call.
func (in *input) takeCRC() uint32 {
	crc := crc32.Update(in.crc, crc32.IEEETable, in.buf[in.crcFrom:in.pos])
	in.crc, in.crcFrom = 0, in.pos
	return crc
}

// flush writes out and sums the consumed bytes, which makes room in the buffer.
// The buffer starts small, and grows as the pack turns out to be large.
func (in *input) flush() error {
	if in.offset()+int64(in.sum.Size()) > in.maxSize {
		return &LimitError{"MaxSize", in.maxSize, "the pack's size"}
	}
	done, rest := in.buf[:in.pos], in.buf[in.pos:]
	in.crc = in.takeCRC()
	in.sum.Write(done)
	if _, err := in.w.Write(done); err != nil {
		return err
	}
	in.start += int64(in.pos)
	if cap(in.buf) < maxInputBuffer && in.start > int64(cap(in.buf)/2) {
		in.buf = make([]byte, 0, 4*cap(in.buf))
	}
	in.buf, in.pos, in.crcFrom = append(in.buf[:0], rest...), 0, 0
	return nil
}

// trailer reads and checks the checksum that ends the pack.
func (in *input) trailer() ([]byte, error) {
	if err := in.flush(); err != nil {
		return nil, err
	}
	sum, err := in.take(in.sum.Size())
	if err != nil {
		return nil, err
	}
	if string(sum) != string(in.sum.Sum(nil)) {
		return nil, corruptf("pack does not match its checksum")
	}
	if b, ok := in.r.(*bufio.Reader); ok {
		_, err = b.Discard(in.peeked - (len(in.buf) - in.pos))
	}
	return sum, err
}
