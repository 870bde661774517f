package transport

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/klauspost/compress/gzip"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

const (
	gzipAbove  = 1 << 10 // A fetch's request of more bytes than this is compressed.
	probeAbove = 1 << 20 // Before a push of more bytes than this, an empty request goes first.
	infoRefs   = "/info/refs"
)

// httpConn speaks smart HTTP: a GET for the advertisement, and a POST for each request.
type httpConn struct {
	ctx                 context.Context
	dialer              *Dialer
	base                *url.URL
	service, parameters string
	io.ReadCloser       // The latest reply.
}

func (d *Dialer) dialHTTP(ctx context.Context, service, parameters string) (Conn, error) {
	base, err := url.Parse(strings.TrimRight(d.String(), "/"))
	if err != nil {
		return nil, err
	}
	c := &httpConn{ctx: ctx, dialer: d, base: base, service: service, parameters: parameters}
	target := c.below(infoRefs)
	target.RawQuery = "service=" + service
	final, err := c.exchange(target, c.header(), nil)
	if err != nil {
		return nil, err
	}
	// As in git, a redirect of the first request moves the whole repository.
	moved, ok := strings.CutSuffix(final.EscapedPath(), infoRefs)
	if !ok {
		_ = c.Close()
		return nil, fmt.Errorf("redirected to %s, which is not a repository", Redact(final))
	}
	c.base, err = url.Parse(final.Scheme + "://" + final.Host + moved)
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (c *httpConn) Stateless() bool { return true }

func (c *httpConn) Send(request *io.SectionReader) error {
	target, header := c.below("/"+c.service), c.header()
	header.Set("Content-Type", protocol.ContentType(c.service, "request"))
	header.Set("Accept", protocol.ContentType(c.service, "result"))
	switch {
	case c.service == protocol.UploadPack && request.Size() > gzipAbove:
		var zipped bytes.Buffer
		w, _ := gzip.NewWriterLevel(&zipped, gzip.BestSpeed)
		if _, err := io.Copy(w, request); err != nil {
			return err
		}
		_ = w.Close()
		request = Bytes(zipped.Bytes())
		header.Set("Content-Encoding", "gzip")
	case request.Size() > probeAbove:
		// A server that wants credentials only now would cut a long upload
		// short, and its reason would be lost. Learn that from an empty one.
		if err := c.Send(Bytes([]byte("0000"))); err != nil {
			return err
		}
	}
	// A reply read to its end leaves the connection fit for the next request.
	_, _ = io.CopyN(io.Discard, c, 64)
	_ = c.Close()
	_, err := c.exchange(target, header, request)
	return err
}

// Bytes returns a request that is held in memory.
func Bytes(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

// below returns the repository's URL with a suffix on its path.
func (c *httpConn) below(suffix string) *url.URL {
	u := *c.base
	u.Path += suffix
	if u.RawPath != "" {
		u.RawPath += suffix
	}
	return &u
}

func (c *httpConn) header() http.Header {
	header := http.Header{"Pragma": {"no-cache"}}
	if c.parameters != "" {
		header.Set("Git-Protocol", c.parameters)
	}
	return header
}

// exchange makes a request, and keeps the reply as what c reads. It returns the URL
// that answered, which a redirect may have changed.
func (c *httpConn) exchange(target *url.URL, header http.Header, body *io.SectionReader) (*url.URL, error) {
	resp, err := c.doWithLogin(target, header, body)
	if err != nil {
		return nil, err
	}
	if err := c.checkResponse(resp, body == nil); err != nil {
		_ = resp.Body.Close()
		return nil, err
	}
	c.ReadCloser = resp.Body
	return resp.Request.URL, nil
}

// doWithLogin makes a request, and repeats it while the remote answers 401 and
// there are other credentials to try. The first to try is a user's name that was
// withheld. The last is the caller's answer, who is asked at most once.
func (c *httpConn) doWithLogin(target *url.URL, header http.Header, body *io.SectionReader) (*http.Response, error) {
	d := c.dialer
	askedCaller := false
	for {
		resp, err := d.do(c.ctx, target, header, body)
		if err != nil {
			return nil, err
		}
		if resp.StatusCode != http.StatusUnauthorized || askedCaller {
			return resp, nil
		}
		asker := resp.Request.URL
		known := d.keys.get(originOf(asker))
		if !known.withheld && d.opts.Ask == nil {
			return resp, nil
		}
		_ = resp.Body.Close()

		next := known.Credentials
		if !known.withheld {
			askedCaller = true
			next, err = c.ask(asker, known.Username)
			if err != nil {
				return nil, fmt.Errorf("%w: %w", protocol.ErrUnauthorized, err)
			}
		}
		d.keys.set(originOf(asker), next)
	}
}

// ask gets credentials for the origin that wants them, which after a redirect
// is not the one in the address.
func (c *httpConn) ask(asker *url.URL, user string) (Credentials, error) {
	repository := url.URL{Scheme: asker.Scheme, Host: asker.Host, Path: strings.TrimSuffix(strings.TrimSuffix(asker.Path, infoRefs), "/"+c.service)}
	if user != "" && !mayBeToken(user) {
		repository.User = url.User(user)
	}
	answer, err := c.dialer.opts.Ask(c.ctx, repository.String())
	answer.Username = cmp.Or(answer.Username, user)
	return answer, err
}

// checkResponse turns a response that is not a reply in git's protocol into an
// error. first says that the advertisement was requested.
func (c *httpConn) checkResponse(resp *http.Response, first bool) error {
	kind := mediaType(resp)
	switch {
	case resp.StatusCode == http.StatusForbidden:
		return fmt.Errorf("%w: %w", protocol.ErrForbidden, StatusError(resp))
	case resp.StatusCode == http.StatusUnauthorized:
		return fmt.Errorf("%w: %w", protocol.ErrUnauthorized, StatusError(resp))
	case resp.StatusCode == http.StatusNotFound && first:
		return fmt.Errorf("%w: %w", storage.ErrNotRepository, StatusError(resp))
	case resp.StatusCode != http.StatusOK:
		return StatusError(resp)
	case kind == "text/html":
		return fmt.Errorf("%s answered with an HTML page, perhaps a login page, instead of git's protocol", Redact(resp.Request.URL))
	case first && kind != protocol.ContentType(c.service, "advertisement"):
		return fmt.Errorf("%s answered with content of type %q, so it does not speak git's smart HTTP protocol", Redact(resp.Request.URL), kind)
	}
	return nil
}
