// Package pktline reads and writes the packets in which git's protocols travel.
//
// A packet starts with its length in four hexadecimal digits. The length counts
// those digits too, so "0006a\n" carries "a\n". The lengths 0, 1 and 2 are too
// short for that, and serve as markers without data: see [Kind].
//
// A [Reader] returns most packets straight from its buffer, without a copy. A
// [Writer] collects packets, so that many go out in one write.
package pktline

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// MaxData is the most that one packet carries.
const MaxData = 65516

const headerSize = 4

// Kind tells data from the markers.
type Kind uint8

// The kinds of packet. A marker's value is its length field.
const (
	Flush Kind = iota
	Delim
	ResponseEnd
	Data
)

// ErrMalformed means that the input is not packets.
var ErrMalformed = errors.New("malformed packet")

// Reader reads packets. It is not safe for concurrent use.
type Reader struct {
	in   *bufio.Reader
	long []byte // Holds a packet that is too long for the buffer of in.
}

// NewReader returns a Reader of r. It reads ahead: take what follows the
// packets from [Reader.Rest].
func NewReader(r io.Reader) *Reader { return &Reader{in: bufio.NewReader(r)} }

// Rest returns the input from the next packet on.
func (r *Reader) Rest() *bufio.Reader { return r.in }

// Next returns the next packet. Its data is valid until the next read. The
// error is io.EOF between packets and io.ErrUnexpectedEOF inside one.
func (r *Reader) Next() (Kind, []byte, error) {
	head, err := r.take(headerSize)
	if err != nil {
		return 0, nil, err
	}
	size, ok := parseLength(head)
	switch {
	case !ok || size == 3 || size > headerSize+MaxData:
		return 0, nil, fmt.Errorf("%w: bad length %q", ErrMalformed, head)
	case size < headerSize:
		return Kind(size), nil, nil
	}
	data, err := r.take(size - headerSize)
	if err == io.EOF {
		err = io.ErrUnexpectedEOF
	}
	return Data, data, err
}

// Line returns the next packet as text, without its final newline if it has one.
// The errors are those of [Reader.Next].
func (r *Reader) Line() (Kind, string, error) {
	kind, data, err := r.Next()
	return kind, string(bytes.TrimSuffix(data, []byte("\n"))), err
}

// take consumes n bytes. They are valid until the next read.
func (r *Reader) take(n int) ([]byte, error) {
	if n > r.in.Size() {
		if r.long == nil {
			r.long = make([]byte, MaxData)
		}
		n, err := io.ReadFull(r.in, r.long[:n])
		return r.long[:n], err
	}
	data, err := r.in.Peek(n)
	if err == io.EOF && len(data) > 0 {
		err = io.ErrUnexpectedEOF
	}
	_, _ = r.in.Discard(len(data))
	return data, err
}

func parseLength(head []byte) (size int, ok bool) {
	for _, c := range head {
		lower := c | 0x20
		switch {
		case '0' <= c && c <= '9':
			size = size<<4 | int(c-'0')
		case 'a' <= lower && lower <= 'f':
			size = size<<4 | int(lower-'a'+10)
		default:
			return 0, false
		}
	}
	return size, true
}

// AppendHeader appends the length field of a packet with n bytes of data.
func AppendHeader(b []byte, n int) []byte {
	const digits = "0123456789abcdef"
	n += headerSize
	return append(b, digits[n>>12&15], digits[n>>8&15], digits[n>>4&15], digits[n&15])
}

// Writer writes packets to a buffer, which [Writer.Send] empties. After an error
// it writes nothing more and keeps that error, so checking Send alone is enough.
// It is not safe for concurrent use.
type Writer struct {
	out  *bufio.Writer
	head [headerSize]byte
	err  error
}

// NewWriter returns a Writer to w. If w is a bufio.Writer of at least the
// default size, that is the buffer.
func NewWriter(w io.Writer) *Writer { return &Writer{out: bufio.NewWriter(w)} }

// Packet writes the parts as one packet.
func (w *Writer) Packet(parts ...[]byte) {
	n := 0
	for _, p := range parts {
		n += len(p)
	}
	w.writeHeader(n)
	for _, p := range parts {
		if w.err == nil {
			_, w.err = w.out.Write(p)
		}
	}
}

// Line writes the parts and a newline as one packet.
func (w *Writer) Line(parts ...string) {
	n := 1
	for _, p := range parts {
		n += len(p)
	}
	w.writeHeader(n)
	for _, p := range parts {
		w.writeString(p)
	}
	w.writeString("\n")
}

// Mark writes a marker: [Flush], [Delim] or [ResponseEnd].
func (w *Writer) Mark(k Kind) { w.writeHeader(int(k) - headerSize) }

// Err returns the first error.
func (w *Writer) Err() error { return w.err }

// Send writes out the buffer and returns the first error.
func (w *Writer) Send() error {
	if w.err == nil {
		w.err = w.out.Flush()
	}
	return w.err
}

// writeHeader starts a packet with n bytes of data.
func (w *Writer) writeHeader(n int) {
	if w.err == nil && n > MaxData {
		w.err = fmt.Errorf("%d bytes do not fit in a packet", n)
	}
	if w.err == nil {
		_, w.err = w.out.Write(AppendHeader(w.head[:0], n))
	}
}

func (w *Writer) writeString(s string) {
	if w.err == nil {
		_, w.err = w.out.WriteString(s)
	}
}
