package download

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
)

// maxRetries bounds how often one download picks up after a broken connection.
const maxRetries = 5

// Resource is something to download.
type Resource struct {
	URL *url.URL

	// Checksum, if known, identifies the content wherever it comes from.
	// Otherwise the URL without its query does, with the server's validator.
	Checksum object.ID
}

// Read calls use with the content of a resource, from its first byte. Unless f
// is nil, what arrives is kept in f and is not asked for again. If use fails
// although the transfer did not, the content is bad and is dropped.
func Read(ctx context.Context, d *transport.Dialer, f *Folder, r Resource, use func(io.Reader) error) error {
	t := &transfer{ctx: ctx, dialer: d, Resource: r}
	defer t.hangUp()
	var err error
	if f != nil {
		err = t.keep(f, use)
	} else if err = t.request(); err == nil {
		err = use(t)
	}
	if err != nil {
		return fmt.Errorf("download %s: %w", transport.Redact(r.URL), err)
	}
	return nil
}

// transfer reads a resource from an offset on.
type transfer struct {
	Resource
	ctx    context.Context
	dialer *transport.Dialer

	validator string // The ETag or date of the version being read.
	offset    int64  // Of the next byte.
	start     int64  // The offset at the latest request.
	body      io.ReadCloser
	retries   int
	err       error // Why reading stopped.
}

// keep is [Read] with a folder.
func (t *transfer) keep(f *Folder, use func(io.Reader) error) (err error) {
	name := f.path(digest(transport.Redact(t.URL)))
	if !t.Checksum.IsZero() {
		name = f.path(t.Checksum.String())
	}
	if t.validator, err = readRecord(f.fsys, name+".tag"); err != nil {
		return err
	}
	if info, err := f.fsys.Stat(name + ".part"); err == nil && t.resumable() {
		t.offset = info.Size()
	}
	if err := t.request(); err != nil {
		return err
	}
	if !t.resumable() {
		return errors.Join(drop(f.fsys, name), use(t))
	}
	if t.offset == 0 {
		// The old bytes must be gone before the new validator can vouch for them.
		if err := drop(f.fsys, name); err != nil {
			return err
		}
		if err := writeRecord(f.fsys, name+".tag", t.validator); err != nil {
			return err
		}
	}
	// The bytes are not synced: whoever uses them checks them.
	part, err := f.fsys.OpenFile(name+".part", os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	content := io.TeeReader(t, io.NewOffsetWriter(part, t.offset))
	if t.offset > 0 {
		// The server would not wait while a long start is being indexed.
		if _, err := io.Copy(io.Discard, content); err != nil {
			return errors.Join(err, part.Close())
		}
		content = io.NewSectionReader(part, 0, t.offset)
	}
	err = errors.Join(use(content), part.Close())
	if interrupted := t.err != nil && t.err != io.EOF || t.ctx.Err() != nil; err != nil && !interrupted { //nolint:errorlint // Readers return it bare.
		return errors.Join(err, drop(f.fsys, name))
	}
	return err
}

func drop(fsys vfs.FS, name string) error {
	return errors.Join(vfs.RemoveAll(fsys, name+".part"), vfs.RemoveAll(fsys, name+".tag"))
}

func (t *transfer) resumable() bool { return t.validator != "" || !t.Checksum.IsZero() }

// request asks for the rest. If the resource has changed, the offset goes back to 0.
func (t *transfer) request() error {
	t.hangUp()
	header := http.Header{"Accept-Encoding": {"identity"}}
	if t.offset > 0 {
		header.Set("Range", fmt.Sprintf("bytes=%d-", t.offset))
		if t.Checksum.IsZero() {
			header.Set("If-Range", t.validator)
		}
	}
	resp, err := t.dialer.Get(t.ctx, t.URL, header) //nolint:bodyclose // hangUp does.
	if err != nil {
		return err
	}
	t.body = resp.Body
	validator, served := validatorOf(resp), resp.Header.Get("Content-Range")
	// Some servers ignore If-Range.
	same := !t.Checksum.IsZero() || cmp.Or(validator, t.validator) == t.validator
	switch partial, beyond := resp.StatusCode == http.StatusPartialContent, resp.StatusCode == http.StatusRequestedRangeNotSatisfiable; {
	case resp.StatusCode == http.StatusOK:
		t.offset, t.validator = 0, validator
	case t.offset == 0 || !partial && !beyond:
		return transport.StatusError(resp)
	case same && partial && strings.HasPrefix(served, fmt.Sprintf("bytes %d-", t.offset)):
	case same && beyond && served == fmt.Sprintf("bytes */%d", t.offset):
		t.err = io.EOF
	default:
		t.offset = 0
		return t.request()
	}
	t.start = t.offset
	return nil
}

// validatorOf returns a value for If-Range, which a weak ETag is not.
func validatorOf(resp *http.Response) string {
	if tag := resp.Header.Get("ETag"); strings.HasPrefix(tag, `"`) {
		return tag
	}
	return resp.Header.Get("Last-Modified")
}

// Read asks again when a connection that was making progress breaks.
func (t *transfer) Read(p []byte) (n int, err error) {
	if t.err != nil {
		return 0, t.err
	}
	n, err = t.body.Read(p)
	t.offset += int64(n)
	if err != nil && err != io.EOF && t.resumable() && t.offset > t.start && t.retries < maxRetries {
		t.retries++
		if reached := t.offset; t.request() == nil && t.offset == reached {
			return n, nil
		}
	}
	t.err = err
	return n, err
}

func (t *transfer) hangUp() {
	if t.body != nil {
		_ = t.body.Close()
	}
}
