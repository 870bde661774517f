// Package request parses what clients say to a server, within limits. It knows
// no repository.
package request

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// maxOptions bounds each list of capabilities or options.
const maxOptions = 1024

// Limits bound one request. Errors call them by their names in wire.Limits.
type Limits struct {
	Bytes, Wants, Haves, Prefixes, Commands int64

	Pool *Pool // Bounds it together with others, if set.
}

// Reader reads requests. It is not safe for concurrent use.
type Reader struct {
	in     *pktline.Reader
	limits Limits
	format object.Format
	bytes  int64
	pooled int64 // What this request has taken from the Pool.
	haves  int64
}

// NewReader returns a Reader of r.
func NewReader(r io.Reader, limits Limits) *Reader {
	return &Reader{in: pktline.NewReader(r), limits: limits}
}

// Rest returns what follows the request, such as a pack.
func (r *Reader) Rest() *bufio.Reader { return r.in.Rest() }

// first reads the line that opens a request. It returns io.EOF if the client
// has nothing to ask, which it says with a flush or by hanging up.
func (r *Reader) first() (string, error) {
	r.Release()
	r.bytes, r.haves = 0, 0
	if _, err := r.Rest().Peek(1); err != nil {
		return "", err
	}
	line, ok, err := r.next()
	if err == nil && !ok {
		err = io.EOF
	}
	return line, err
}

// next reads a line of a list that a flush ends.
func (r *Reader) next() (line string, ok bool, err error) {
	kind, line, err := r.packet()
	if err == nil && kind != pktline.Data && kind != pktline.Flush {
		err = fmt.Errorf("%w: unexpected marker %04d", pktline.ErrMalformed, kind)
	}
	return line, err == nil && kind == pktline.Data, err
}

// each passes the rest of a list to visit.
func (r *Reader) each(visit func(line string) error) error {
	for {
		line, ok, err := r.next()
		if !ok {
			return err
		}
		if err := visit(line); err != nil {
			return err
		}
	}
}

func (r *Reader) packet() (pktline.Kind, string, error) {
	kind, line, err := r.in.Line()
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return 0, "", fmt.Errorf("the request ends early: %w", io.ErrUnexpectedEOF)
	}
	if r.bytes += int64(len(line)) + 5; err == nil && r.bytes > r.limits.Bytes {
		err = overLimit("RequestBytes", r.limits.Bytes)
	} else if err == nil {
		err = r.draw()
	}
	return kind, line, err
}

func (r *Reader) addID(ids *[]object.ID, hex, limitName string, limit int64) error {
	id, err := r.format.ParseID(hex)
	switch {
	case err != nil:
		return fmt.Errorf("%s is not a %s object id", quote(hex), r.format)
	case int64(len(*ids)) >= limit:
		return overLimit(limitName, limit)
	}
	*ids = append(*ids, id)
	return nil
}

// useFormat reads ids in the format that the client names, which is SHA-1 if it names none.
func (r *Reader) useFormat(caps protocol.Capabilities) (err error) {
	r.format = object.SHA1
	if name, ok := caps.Get("object-format"); ok {
		if r.format, err = object.ParseFormat(name); err != nil {
			return fmt.Errorf("unknown object format %s", quote(name))
		}
	}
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

func quote(s string) string { return fmt.Sprintf("%.100q", s) }

// Daemon is the packet that opens a git:// connection:
//
//	SERVICE SP PATH NUL [ "host=" HOST NUL ] [ NUL 1*( PARAMETER NUL ) ]
type Daemon struct {
	Service, Path, Host string
	Protocol            string // The parameters, joined by colons.
}

// ReadDaemon reads the opening packet.
func ReadDaemon(in *pktline.Reader) (Daemon, error) {
	var d Daemon
	_, line, err := in.Line()
	if err != nil {
		return d, err
	}
	command, rest, _ := strings.Cut(line, "\x00")
	var ok bool
	if d.Service, d.Path, ok = strings.Cut(command, " "); !ok {
		return d, unexpected(line)
	}
	if host, ok := strings.CutPrefix(rest, "host="); ok {
		d.Host, rest, _ = strings.Cut(host, "\x00")
	}
	d.Protocol = strings.ReplaceAll(strings.Trim(rest, "\x00"), "\x00", ":")
	return d, nil
}
