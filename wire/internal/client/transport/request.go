package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/url"
	"strings"

	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

const maxRedirects = 20

// Get requests an HTTP or HTTPS URL on any host, and returns the response
// whatever its status. Only the remote's own origin is sent its credentials.
func (d *Dialer) Get(ctx context.Context, u *url.URL, header http.Header) (*http.Response, error) {
	return d.do(ctx, u, header, nil)
}

// do makes a GET, or with a body a POST.
func (d *Dialer) do(ctx context.Context, u *url.URL, header http.Header, body *io.SectionReader) (*http.Response, error) {
	if u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("%s is not an HTTP or HTTPS URL", Redact(u))
	}
	dog := newWatchdog(ctx, d.opts.Timeout)
	req := (&http.Request{Method: http.MethodGet, URL: u, Header: header.Clone()}).WithContext(dog.ctx)
	req.Header.Set("User-Agent", protocol.Agent)
	d.authorize(req)
	if body != nil {
		req.Method, req.ContentLength = http.MethodPost, body.Size()
		req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(dog.outgoing(body)), nil }
		req.Body, _ = req.GetBody()
	}
	var resp *http.Response
	err := dog.wait(func() (err error) {
		resp, err = d.client().Do(req) //nolint:bodyclose // The caller does.
		return err
	})
	if err != nil {
		dog.cancel(nil)
		if withURL, ok := errors.AsType[*url.Error](err); ok {
			err = withURL.Err // The URL may be signed.
		}
		if err == io.EOF {
			err = errors.New("the remote hung up without a reply")
		}
		return nil, err
	}
	resp.Body = watchedBody{resp.Body, dog}
	return resp, nil
}

// client returns the caller's client with our rules for redirects: only a GET
// follows one, never from HTTPS to HTTP, and credentials stay behind.
func (d *Dialer) client() *http.Client {
	client := *cmp.Or(d.opts.HTTPClient, &http.Client{})
	callers := client.CheckRedirect
	client.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		switch to := req.URL.Scheme; {
		case via[0].Method != http.MethodGet:
			return http.ErrUseLastResponse
		case len(via) > maxRedirects:
			return fmt.Errorf("more than %d redirects", maxRedirects)
		case to != "https" && (to != "http" || via[len(via)-1].URL.Scheme == "https"):
			return fmt.Errorf("refused a redirect to %s", Redact(req.URL))
		}
		req.Header.Del("Referer")
		d.authorize(req)
		if callers != nil {
			return callers(req, via)
		}
		return nil
	}
	return &client
}

type watchedBody struct {
	body io.ReadCloser
	dog  *watchdog
}

func (b watchedBody) Read(p []byte) (int, error) { return b.dog.read(b.body, p) }

func (b watchedBody) Close() error {
	defer b.dog.cancel(nil)
	return b.body.Close()
}

// StatusError describes a response that was not the one hoped for, with the
// remote's explanation if that is plain text.
func StatusError(resp *http.Response) error {
	text := "HTTP " + resp.Status
	if mediaType(resp) == "text/plain" {
		body, _ := io.ReadAll(io.LimitReader(resp.Body, maxComplaint))
		text = strings.TrimSuffix(text+": "+strings.TrimSpace(string(body)), ": ")
	}
	return errors.New(text)
}

func mediaType(resp *http.Response) string {
	kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	return kind
}
