package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server/upload"
)

// serveBlobPack sends the pack that holds one blob. Git sends no credentials for
// it, so the link's signature takes the place of the Authorize hook.
func (x *exchange) serveBlobPack(ctx context.Context, w http.ResponseWriter, file string) error {
	x.record.Command = "download"
	secondsLeft, err := x.checkBlobLink(file)
	if err != nil {
		return err
	}
	if err := x.openRepo(ctx); err != nil {
		return err
	}
	id, err := object.ParseID(strings.TrimSuffix(file, ".pack"))
	if err != nil {
		return err
	}
	blob, err := x.repo.Read(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		return refuseWith(http.StatusNotFound, "%w", err)
	}
	if err != nil {
		return err
	}
	content := upload.NewBlobPack(blob)
	x.record.Objects = 1
	w.Header().Set("Cache-Control", fmt.Sprintf("max-age=%d, immutable", secondsLeft))
	err = x.sendContent(w, id.String(), content)
	// http.ServeContent keeps a failure to read to itself, and Close reports it.
	return errors.Join(err, content.Close())
}

// serveBundle sends the repository's bundle, if the client may have all of it.
func (x *exchange) serveBundle(ctx context.Context, w http.ResponseWriter) error {
	x.record.Command = "download"
	if err := x.admit(ctx, httpSection); err != nil {
		return err
	}
	if !x.Bundles {
		return refuseWith(http.StatusNotFound, "%w", storage.ErrNoBundle)
	}
	session, err := x.newUpload(ctx)
	if err != nil {
		return err
	}
	bundle, err := session.OpenBundle(ctx)
	if errors.Is(err, storage.ErrNoBundle) {
		return refuseWith(http.StatusNotFound, "%w", storage.ErrNoBundle)
	}
	if err != nil {
		return err
	}
	defer bundle.Close()
	w.Header().Set("Cache-Control", "private, no-cache")
	return x.sendContent(w, bundle.ETag, io.NewSectionReader(bundle, 0, bundle.Size()))
}

// sendContent sends content, or the one range of it that the request asks for. A
// request for several ranges gets the whole.
func (x *exchange) sendContent(w http.ResponseWriter, etag string, content io.ReadSeeker) error {
	r := x.req.HTTP
	if strings.Contains(r.Header.Get("Range"), ",") {
		r = r.Clone(r.Context())
		r.Header.Del("Range")
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", `"`+etag+`"`)
	http.ServeContent(watchedWriter{w, x.conn}, r, "", time.Time{}, content)
	return x.conn.Flush()
}

// watchedWriter sends a response's body through the exchange's connection, which
// counts the bytes and applies the idle limit.
type watchedWriter struct {
	http.ResponseWriter
	body io.Writer
}

func (w watchedWriter) Write(p []byte) (int, error) { return w.body.Write(p) }
