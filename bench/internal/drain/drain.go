// Package drain is a smart HTTP client that only sends requests and reads the
// replies, so that timing it times the server. It does not negotiate or parse a
// pack: the caller names the wants and haves, and the pack's bytes go to a writer.
package drain

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
)

// The services of a server.
const (
	UploadPack  = "git-upload-pack"
	ReceivePack = "git-receive-pack"
)

// Client talks to one service of one repository, in version 2 of the protocol
// if that is offered. It is safe for concurrent use.
type Client struct {
	http                 *http.Client
	url, service, format string
	v2                   bool
	capabilities         []string
}

// Dial reads a service's capabilities, as every client does first.
func Dial(ctx context.Context, url, service, format string) (*Client, error) {
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 100}
	c := &Client{http: &http.Client{Transport: transport}, url: url, service: service, format: format}
	lines, err := c.lines(ctx, nil)
	c.v2 = slices.Contains(lines, "version 2")
	for _, line := range lines {
		if _, list, ok := strings.Cut(line, "\x00"); ok {
			c.capabilities = strings.Fields(list)
		} else if list, ok := strings.CutPrefix(line, "fetch="); ok {
			c.capabilities = strings.Fields(list)
		}
	}
	return c, err
}

// Close closes the client's connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Offers reports whether the server has a capability, or a feature of fetch.
func (c *Client) Offers(name string) bool { return slices.Contains(c.capabilities, name) }

// Refs returns "ID NAME" for each ref with a prefix. An old server lists all.
func (c *Client) Refs(ctx context.Context, prefix string) (refs []string, err error) {
	var request *message
	if c.v2 {
		request = c.command("ls-refs")
		request.line("ref-prefix " + prefix)
		request.flush()
	}
	lines, err := c.lines(ctx, request)
	for _, line := range lines {
		line, _, _ = strings.Cut(line, "\x00")
		if _, name, _ := strings.Cut(line, " "); strings.HasPrefix(name, prefix) {
			refs = append(refs, line)
		}
	}
	return refs, err
}

// Push moves a ref, and fails unless the server says that it has.
func (c *Client) Push(ctx context.Context, ref, from, to string, pack io.Reader) error {
	capabilities := "report-status"
	if c.format != "sha1" {
		capabilities += " object-format=" + c.format
	}
	request := new(message)
	request.line(from + " " + to + " " + ref + "\x00" + capabilities)
	request.flush()
	request.pack = pack
	status, err := c.lines(ctx, request)
	if err == nil && !slices.Equal(status, []string{"unpack ok", "ok " + ref}) {
		err = fmt.Errorf("push refused: %q", status)
	}
	return err
}

// lines returns every line of a reply.
func (c *Client) lines(ctx context.Context, request *message) (lines []string, err error) {
	err = c.exchange(ctx, request, func(body io.Reader) error {
		for r := pktline.NewReader(body); ; {
			_, line, err := r.Line()
			if err == io.EOF {
				return nil
			}
			if err != nil {
				return err
			}
			if line != "" {
				lines = append(lines, line)
			}
		}
	})
	return lines, err
}

// exchange posts a request and passes the reply to read. If the request is nil,
// it gets the advertisement instead.
func (c *Client) exchange(ctx context.Context, request *message, read func(io.Reader) error) error {
	method, url, body := http.MethodGet, c.url+"/info/refs?service="+c.service, io.Reader(nil)
	if request != nil {
		method, url, body = http.MethodPost, c.url+"/"+c.service, request.body()
	}
	req, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/x-"+c.service+"-request")
	if c.service == UploadPack {
		req.Header.Set("Git-Protocol", "version=2")
	} else {
		req.SetBasicAuth("bench", "") // go-git v6 takes no anonymous push.
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		reason, _ := bufio.NewReader(resp.Body).ReadString('\n')
		return errors.New(resp.Status + ": " + strings.TrimSpace(reason))
	}
	return read(resp.Body)
}

// message is a request in pkt-lines.
type message struct {
	bytes.Buffer
	pack io.Reader // Follows them, if set.
}

// body returns the request's body. As with git, a small one has a known length,
// and a large one is streamed.
func (m *message) body() io.Reader {
	if small, ok := m.pack.(*bytes.Reader); ok {
		_, _ = small.WriteTo(m) // A Buffer does not fail.
	} else if m.pack != nil {
		return io.MultiReader(&m.Buffer, m.pack)
	}
	return &m.Buffer
}

func (m *message) line(s string) { fmt.Fprintf(m, "%04x%s", 4+len(s), s) }
func (m *message) flush()        { m.WriteString("0000") }

// command starts a request of version 2, up to its arguments.
func (c *Client) command(name string) *message {
	m := new(message)
	m.line("command=" + name)
	m.line("object-format=" + c.format)
	m.WriteString("0001")
	return m
}
