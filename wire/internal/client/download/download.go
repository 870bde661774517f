package download

import (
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
	// Otherwise the content is identified by the URL without its query, together
	// with the server's validator.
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
		err = t.readAndKeep(f, use)
	} else {
		err = t.readOnce(use)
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
	start     int64  // The offset that the latest response started at.
	body      io.ReadCloser
	retries   int
	err       error // Why reading stopped.
}

// readOnce is [Read] without a folder.
func (t *transfer) readOnce(use func(io.Reader) error) error {
	if err := t.request(); err != nil {
		return err
	}
	return use(t)
}

// readAndKeep is [Read] with a folder.
func (t *transfer) readAndKeep(f *Folder, use func(io.Reader) error) (err error) {
	name := f.path(digest(transport.Redact(t.URL)))
	if !t.Checksum.IsZero() {
		name = f.path(t.Checksum.String())
	}

	// Ask for what follows the part that an earlier attempt has left.
	t.validator, err = readRecord(f.fsys, name+".tag")
	if err != nil {
		return err
	}
	if info, err := f.fsys.Stat(name + ".part"); err == nil && t.resumable() {
		t.offset = info.Size()
	}
	if err := t.request(); err != nil {
		return err
	}
	if !t.resumable() { // Keeping it would be of no use.
		return errors.Join(removeDownload(f.fsys, name), use(t))
	}
	if t.offset == 0 {
		// The old bytes must be gone before the new validator can vouch for them.
		if err := removeDownload(f.fsys, name); err != nil {
			return err
		}
		if err := writeRecord(f.fsys, name+".tag", t.validator); err != nil {
			return err
		}
	}

	// Copy what arrives to the file. It is not synced: whoever uses the bytes checks them.
	part, err := f.fsys.OpenFile(name+".part", os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	content := io.TeeReader(t, io.NewOffsetWriter(part, t.offset))
	if t.offset > 0 {
		// The server would not wait while use works through a long kept part. So
		// finish the download first, and then give use the whole file.
		if _, err := io.Copy(io.Discard, content); err != nil {
			return errors.Join(err, part.Close())
		}
		content = io.NewSectionReader(part, 0, t.offset)
	}
	err = errors.Join(use(content), part.Close())
	if err != nil && !t.interrupted() { // The content itself is bad.
		return errors.Join(err, removeDownload(f.fsys, name))
	}
	return err
}

// interrupted reports whether the connection broke, or the context ended.
func (t *transfer) interrupted() bool {
	return t.err != nil && t.err != io.EOF || t.ctx.Err() != nil
}

func removeDownload(fsys vfs.FS, name string) error {
	return errors.Join(vfs.RemoveAll(fsys, name+".part"), vfs.RemoveAll(fsys, name+".tag"))
}

// resumable reports whether there is a way to tell that a later response continues
// the same content.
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

	// Some servers ignore If-Range, so compare the validators here too.
	validator := validatorOf(resp)
	sameContent := !t.Checksum.IsZero() || validator == "" || validator == t.validator
	servedRange := resp.Header.Get("Content-Range")
	partial := resp.StatusCode == http.StatusPartialContent
	pastTheEnd := resp.StatusCode == http.StatusRequestedRangeNotSatisfiable
	switch {
	case resp.StatusCode == http.StatusOK:
		// The body is the whole resource.
		t.offset = 0
		t.validator = validator
	case t.offset == 0 || !partial && !pastTheEnd:
		return transport.StatusError(resp)
	case sameContent && partial && strings.HasPrefix(servedRange, fmt.Sprintf("bytes %d-", t.offset)):
		// The body is the rest.
	case sameContent && pastTheEnd && servedRange == fmt.Sprintf("bytes */%d", t.offset):
		// We have all of it already.
		t.err = io.EOF
	default:
		// The answer does not fit our part, so start again.
		t.offset = 0
		return t.request()
	}
	t.start = t.offset
	return nil
}

// validatorOf returns the response's ETag, or else its date. A weak ETag does not
// count, because If-Range does not take one.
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
	if err != nil && err != io.EOF && t.reconnect() {
		return n, nil
	}
	t.err = err
	return n, err
}

// reconnect asks for the rest after a broken connection, and reports whether
// reading can go on from the same offset.
func (t *transfer) reconnect() bool {
	madeProgress := t.offset > t.start
	if !t.resumable() || !madeProgress || t.retries >= maxRetries {
		return false
	}
	t.retries++
	reached := t.offset
	err := t.request()
	return err == nil && t.offset == reached
}

func (t *transfer) hangUp() {
	if t.body != nil {
		_ = t.body.Close()
	}
}
