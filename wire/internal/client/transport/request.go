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
	w := newWatchdog(ctx, d.opts.Timeout)
	req := (&http.Request{Method: http.MethodGet, URL: u, Header: header.Clone()}).WithContext(w.ctx)
	req.Header.Set("User-Agent", protocol.Agent)
	d.authorize(req)
	if body != nil {
		req.Method, req.ContentLength = http.MethodPost, body.Size()
		req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(w.outgoing(body)), nil }
		req.Body, _ = req.GetBody()
	}
	var resp *http.Response
	err := w.wait(func() (err error) {
		resp, err = d.client().Do(req) //nolint:bodyclose // The caller does.
		return err
	})
	if err != nil {
		w.cancel(nil)
		if withURL, ok := errors.AsType[*url.Error](err); ok {
			err = withURL.Err // Leave out the URL, whose query may be a signature.
		}
		if err == io.EOF {
			err = errors.New("the remote hung up without a reply")
		}
		return nil, err
	}
	resp.Body = watchedBody{resp.Body, w}
	return resp, nil
}

// client returns a copy of the caller's client with our rules for redirects. Only a
// GET follows one, and never from HTTPS to HTTP. The new request gets only the
// credentials of its own origin.
func (d *Dialer) client() *http.Client {
	client := *cmp.Or(d.opts.HTTPClient, &http.Client{})
	callersCheck := client.CheckRedirect
	client.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		from, to := via[len(via)-1].URL.Scheme, req.URL.Scheme
		switch {
		case via[0].Method != http.MethodGet:
			return http.ErrUseLastResponse
		case len(via) > maxRedirects:
			return fmt.Errorf("more than %d redirects", maxRedirects)
		case to != "https" && (to != "http" || from == "https"):
			return fmt.Errorf("refused a redirect to %s", Redact(req.URL))
		}
		req.Header.Del("Referer")
		d.authorize(req)
		if callersCheck != nil {
			return callersCheck(req, via)
		}
		return nil
	}
	return &client
}

// watchedBody is a response's body whose reads are under the request's watchdog.
type watchedBody struct {
	body     io.ReadCloser
	watchdog *watchdog
}

func (b watchedBody) Read(p []byte) (int, error) { return b.watchdog.read(b.body, p) }

func (b watchedBody) Close() error {
	defer b.watchdog.cancel(nil)
	return b.body.Close()
}

// StatusError describes a response that was not the one hoped for, with the
// remote's explanation if that is plain text.
func StatusError(resp *http.Response) error {
	text := "HTTP " + resp.Status
	if mediaType(resp) == "text/plain" {
		body, _ := io.ReadAll(io.LimitReader(resp.Body, maxExplanation))
		text = strings.TrimSuffix(text+": "+strings.TrimSpace(string(body)), ": ")
	}
	return errors.New(text)
}

func mediaType(resp *http.Response) string {
	kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	return kind
}
