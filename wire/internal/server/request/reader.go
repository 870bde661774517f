// Package request parses what clients say to a server. It knows no repository.
//
// A request is a list of pkt-lines that a flush packet ends. A [Reader] turns one
// into a value: a [Command] in version 2 of the protocol, and a [Fetch] or a [Push]
// in version 0. That value stays in memory while it is answered, so the Reader holds
// each request to its [Limits], and a [Pool] bounds all requests together.
package request

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// packetOverhead is what a packet has besides its line: the length and a newline.
const packetOverhead = 5

// maxOptions bounds each list of capabilities or options.
const maxOptions = 1024

// Limits bound one request. Errors call them by their names in wire.Limits.
type Limits struct {
	Bytes, Wants, Haves, Prefixes, Commands int64

	Pool *Pool // If set, it bounds this request together with others.
}

// Reader reads requests. It is not safe for concurrent use.
type Reader struct {
	in     *pktline.Reader
	limits Limits
	format object.Format // Of the ids that are being read.

	// These count the current request.
	bytes  int64 // Its size so far.
	pooled int64 // What it has taken from the Pool.
	haves  int64 // Its haves, over all rounds of a version 0 negotiation.
}

// NewReader returns a Reader of r.
func NewReader(r io.Reader, limits Limits) *Reader {
	return &Reader{in: pktline.NewReader(r), limits: limits}
}

// Rest returns what follows the request, such as a pack.
func (r *Reader) Rest() *bufio.Reader { return r.in.Rest() }

// firstLine starts a request, and reads its first line. It returns io.EOF if the
// client has nothing to ask, which it says with a flush or by hanging up.
func (r *Reader) firstLine() (string, error) {
	r.Release()
	r.bytes, r.haves = 0, 0
	if _, err := r.Rest().Peek(1); err != nil {
		return "", err
	}
	line, ok, err := r.nextLine()
	if err == nil && !ok {
		return "", io.EOF
	}
	return line, err
}

// nextLine reads a line of a list. At the flush that ends the list, ok is false.
func (r *Reader) nextLine() (line string, ok bool, err error) {
	kind, line, err := r.readPacket()
	if err != nil {
		return "", false, err
	}
	if kind != pktline.Data && kind != pktline.Flush {
		return "", false, unexpectedMarker(kind)
	}
	return line, kind == pktline.Data, nil
}

// eachLine passes the remaining lines of a list to visit.
func (r *Reader) eachLine(visit func(line string) error) error {
	for {
		line, ok, err := r.nextLine()
		if err != nil || !ok {
			return err
		}
		if err := visit(line); err != nil {
			return err
		}
	}
}

// readPacket reads a packet that must be there, and counts it against the limits.
func (r *Reader) readPacket() (pktline.Kind, string, error) {
	kind, line, err := r.in.Line()
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return 0, "", fmt.Errorf("the request ends early: %w", io.ErrUnexpectedEOF)
	}
	if err != nil {
		return 0, "", err
	}
	r.bytes += int64(len(line)) + packetOverhead
	if r.bytes > r.limits.Bytes {
		return 0, "", overLimit("RequestBytes", r.limits.Bytes)
	}
	return kind, line, r.takeFromPool()
}

// addID parses an id and appends it to a list, which may have at most limit entries.
func (r *Reader) addID(ids *[]object.ID, hex, limitName string, limit int64) error {
	id, err := r.format.ParseID(hex)
	if err != nil {
		return fmt.Errorf("%s is not a %s object id", quote(hex), r.format)
	}
	if int64(len(*ids)) >= limit {
		return overLimit(limitName, limit)
	}
	*ids = append(*ids, id)
	return nil
}

// useFormat makes the Reader parse ids in the object format that the client names.
// If the client names none, that is SHA-1.
func (r *Reader) useFormat(caps protocol.Capabilities) error {
	name, named := caps.Get("object-format")
	if !named {
		r.format = object.SHA1
		return nil
	}
	format, err := object.ParseFormat(name)
	if err != nil {
		return fmt.Errorf("unknown object format %s", quote(name))
	}
	r.format = format
	return nil
}

func addOption(list *[]string, option string) error {
	if len(*list) >= maxOptions {
		return fmt.Errorf("the request has more than %d options", maxOptions)
	}
	*list = append(*list, option)
	return nil
}

func overLimit(name string, limit int64) error {
	return fmt.Errorf("the request is over the limit %s (%d)", name, limit)
}

func unexpected(line string) error { return fmt.Errorf("unexpected line %s", quote(line)) }

func unexpectedMarker(kind pktline.Kind) error {
	return fmt.Errorf("%w: unexpected marker %04d", pktline.ErrMalformed, kind)
}

// quote makes a client's text safe and short enough for an error.
func quote(s string) string { return fmt.Sprintf("%.100q", s) }
