package drain

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
)

// Request is the last request of a fetch.
type Request struct {
	Wants  []string
	Have   string // Optional.
	Depth  int
	Filter string
}

// Fetch copies the pack for a request to w, and returns its size. If the server
// lacks a feature that it needs, the error is [errors.ErrUnsupported].
func (c *Client) Fetch(ctx context.Context, req Request, w io.Writer) (size int64, err error) {
	lacks := func(feature string) bool { return !c.v2 || !c.Offers(feature) }
	if req.Depth > 0 && lacks("shallow") || req.Filter != "" && lacks("filter") {
		return 0, errors.ErrUnsupported
	}
	request, read := fetchV0(req), readV0
	if c.v2 {
		request, read = c.fetchV2(req), readV2
	}
	err = c.exchange(ctx, request, func(body io.Reader) (err error) {
		size, err = read(pktline.NewReader(body), w)
		return err
	})
	return size, err
}

// fetchV2 asks with the options that git does.
func (c *Client) fetchV2(req Request) *message {
	m := c.command("fetch")
	for _, option := range []string{"thin-pack", "no-progress", "include-tag", "ofs-delta"} {
		m.line(option)
	}
	if req.Depth > 0 {
		m.line(fmt.Sprint("deepen ", req.Depth))
	}
	if req.Filter != "" {
		m.line("filter " + req.Filter)
	}
	for _, id := range req.Wants {
		m.line("want " + id)
	}
	if req.Have != "" {
		m.line("have " + req.Have)
	}
	m.line("done")
	m.flush()
	return m
}

// fetchV0 asks for no more than go-git v5 offers.
func fetchV0(req Request) *message {
	m := new(message)
	m.line("want " + req.Wants[0] + " ofs-delta")
	for _, id := range req.Wants[1:] {
		m.line("want " + id)
	}
	m.flush()
	if req.Have != "" {
		m.line("have " + req.Have)
	}
	m.line("done")
	return m
}

// readV0 reads one ACK or NAK, and a bare pack.
func readV0(r *pktline.Reader, w io.Writer) (int64, error) {
	if _, _, err := r.Line(); err != nil {
		return 0, err
	}
	return r.Rest().WriteTo(w)
}

// readV2 skips to the packfile section, and copies its first band.
func readV2(r *pktline.Reader, w io.Writer) (size int64, err error) {
	for line := ""; line != "packfile"; {
		if _, line, err = r.Line(); err != nil {
			return 0, fmt.Errorf("no pack in the reply: %w", err)
		}
		if strings.HasPrefix(line, "ERR ") {
			return 0, errors.New(line)
		}
	}
	for {
		kind, data, err := r.Next()
		switch {
		case err != nil:
			return size, fmt.Errorf("after %d bytes of the pack: %w", size, err)
		case kind == pktline.Flush:
			_, err := r.Rest().WriteTo(io.Discard) // So that the connection is used again.
			return size, err
		case len(data) > 0 && data[0] == 1:
			if _, err := w.Write(data[1:]); err != nil {
				return size, err
			}
			size += int64(len(data) - 1)
		case len(data) > 0 && data[0] == 3:
			return size, fmt.Errorf("the server says %q", data[1:])
		}
	}
}
