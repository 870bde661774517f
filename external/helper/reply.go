package helper

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
)

var errSurplus = errors.New("the helper sent more than was asked for")

// A reply reads the content that a process helper sends, and then its status.
// Read ends in io.EOF after success, and in the status otherwise.
type reply struct {
	in        *pktline.Reader
	req       request
	announced *object.Info
	received  int64
	rest      []byte
	err       error
}

// readReply passes a reply to the request's receiver. It reports whether the
// reply ended as it should, so that the helper can take another request.
func readReply(in *pktline.Reader, req request) (intact bool, err error) {
	r := &reply{in: in, req: req}
	if req.verb == verbGetRaw {
		r.err = r.readHeader()
	}
	if r.err == nil && req.receive != nil {
		err = req.receive(r, r.announced)
	}
	if r.err == nil {
		// Read on for one packet: the helper's status explains more than the receiver's error.
		if n, _ := io.CopyN(io.Discard, r, pktline.MaxData); n > 0 && err == nil {
			return false, errSurplus
		}
		if _, isStatus := errors.AsType[status](r.err); !isStatus && !errors.Is(r.err, io.EOF) && err != nil {
			return false, err
		}
	}
	if r.err == io.EOF {
		return true, err
	}
	return errors.Is(r.err, statusNotFound) || errors.Is(r.err, statusError) || errors.Is(r.err, statusAbort), r.err
}

// readHeader reads the size and type, if the helper sends them.
func (r *reply) readHeader() error {
	first, err := r.next()
	if err != nil {
		return err
	}
	r.rest = first
	size, ok := bytes.CutPrefix(first, []byte("size="))
	if !ok || len(first) > maxLine {
		return nil
	}
	r.rest, size = bytes.Clone(first), bytes.Clone(size)
	if !r.follows("kind=") {
		return nil
	}
	_, kind, err := r.in.Line()
	if err != nil {
		return err
	}
	r.rest, r.received = nil, 0
	if kind = strings.TrimPrefix(kind, "kind="); kind == "none" {
		return nil
	}
	info, err := parseInfo(r.req.info.ID, string(bytes.TrimSpace(size)), kind)
	r.announced = &info
	return err
}

// follows reports whether the next packet's data starts with prefix. It waits
// for no more than that packet.
func (r *reply) follows(prefix string) bool {
	head, _ := r.in.Rest().Peek(4)
	if string(head) < string(pktline.AppendHeader(nil, len(prefix))) {
		return false
	}
	head, _ = r.in.Rest().Peek(4 + len(prefix))
	return len(head) > 4 && string(head[4:]) == prefix
}

func (r *reply) Read(p []byte) (int, error) {
	if len(r.rest) == 0 && r.err == nil {
		r.rest, r.err = r.next()
	}
	if r.err != nil {
		return 0, r.err
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

// next returns the next packet of content. A status may stand in for the rest
// of the content at any point, without a flush packet before it.
func (r *reply) next() ([]byte, error) {
	data, err := nextData(r.in)
	if err != nil {
		return nil, err
	}
	if data == nil {
		return nil, r.readStatus()
	}
	if len(data) <= maxLine && bytes.HasPrefix(data, []byte(statusKey)) {
		if data = bytes.Clone(data); !r.isContent(data) {
			return nil, r.readStatus(string(data))
		}
	}
	r.received += int64(len(data))
	return data, nil
}

// isContent reports whether a packet that looks like a status is really part of a blob.
func (r *reply) isContent(data []byte) bool {
	if r.req.verb != verbGetRaw {
		return false
	}
	if next, _ := r.in.Rest().Peek(4); string(next) != "0000" {
		return true
	}
	if r.received > 0 {
		return r.announced != nil && r.received+int64(len(data)) == r.announced.Size
	}
	id, _ := r.req.info.ID.Format().Hash(object.TypeBlob, data)
	return id == r.req.info.ID
}

// readStatus reads the rest of the final list.
func (r *reply) readStatus(lines ...string) error {
	more, err := readList(r.in)
	if err == io.EOF {
		return io.ErrUnexpectedEOF
	}
	if err != nil {
		return err
	}
	values := valuesOf(statusKey, append(lines, more...))
	if len(values) == 0 {
		return fmt.Errorf("the helper sent %.40q in place of a status", strings.Join(more, " "))
	}
	s := status(values[len(values)-1])
	switch {
	case s == statusSuccess:
		return io.EOF
	case s == statusError && r.req.verb == verbGet:
		return statusNotFound // A read-object helper has no other word for it.
	default:
		return s
	}
}
