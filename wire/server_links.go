package wire

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/upload"
)

// Where a repository's downloads are, below its address.
const (
	blobFolder   = "packs"
	bundleFolder = "bundles"
	bundleFile   = "main.bundle"
)

// Links shapes the addresses at which a client that takes packfile URIs
// downloads external blobs, each as a pack of its own. Git sends no credentials
// there, so a link is signed for one blob of one repository, and using it
// bypasses [Server.Authorize]. The zero value suits a single server.
type Links struct {
	// BaseURL is the public address of the HTTP handler. By default it is taken
	// from each HTTP request, and other transports offer no links.
	BaseURL string

	// Key signs links. Servers behind one address must share it. The default is
	// random, so links die with the process.
	Key []byte

	Lifetime time.Duration // The least time for which a link works. 12 hours.
	Max      int           // Links in one reply, for its largest blobs. 32. Negative offers none.
	MinSize  int64         // Smaller blobs go in the pack. 1 MiB.

	// Rewrite, if set, replaces a link, as with one to a CDN that fetches from
	// it. What is served there must be the same bytes: [pack.WriteSingle]'s.
	// An empty result sends the blob in the pack.
	Rewrite func(ctx context.Context, req *Request, blob object.ID, link string) (string, error)

	// RewriteBundle is Rewrite for the link that [Server.Bundles] offers. The
	// bundle is open only during the call. An empty result offers none.
	RewriteBundle func(ctx context.Context, req *Request, bundle *storage.Bundle, link string) (string, error)
}

func (x *exchange) links() upload.Links {
	links := upload.Links{Max: cmp.Or(x.Links.Max, 32), MinSize: cmp.Or(x.Links.MinSize, 1<<20)}
	if x.Links.BaseURL != "" || x.req.HTTP != nil {
		if links.Blob = x.blobLink; x.Bundles {
			links.Bundle = x.bundleLink
		}
	}
	return links
}

// repoURL returns the public address of the request's repository.
func (x *exchange) repoURL() string {
	if x.Links.BaseURL != "" {
		name := url.URL{Path: "/" + x.req.Repo}
		return strings.TrimSuffix(strings.TrimSuffix(x.Links.BaseURL, "/")+name.EscapedPath(), "/")
	}
	r := x.req.HTTP
	address := url.URL{Scheme: "http", Host: r.Host, Path: r.URL.Path}
	if original, err := url.ParseRequestURI(r.RequestURI); err == nil {
		address.Path = original.Path // With any prefix that a router stripped.
	}
	if r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" {
		address.Scheme = "https"
	}
	address.Path = strings.TrimSuffix(address.Path, "/git-upload-pack")
	return address.String()
}

func (x *exchange) blobLink(ctx context.Context, blob object.ID) (string, error) {
	// Links made at about the same time are equal, which lets a CDN cache them.
	lifetime := cmp.Or(x.Links.Lifetime, 12*time.Hour)
	step := lifetime / 8
	expires := strconv.FormatInt(time.Now().Add(lifetime+step).Truncate(step).Unix(), 10)
	file := blob.String() + ".pack"
	link := fmt.Sprintf("%s/%s/%s?expires=%s&signature=%s", x.repoURL(), blobFolder, file, expires, x.sign(file, expires))
	if x.Links.Rewrite == nil {
		return link, nil
	}
	link, err := x.Links.Rewrite(ctx, x.req, blob, link)
	if err != nil {
		return "", refusalFor(err)
	}
	return link, nil
}

func (x *exchange) bundleLink(ctx context.Context, bundle *storage.Bundle) (string, error) {
	link := x.repoURL() + "/" + bundleFolder + "/" + bundleFile
	if x.Links.RewriteBundle == nil {
		return link, nil
	}
	return x.Links.RewriteBundle(ctx, x.req, bundle, link)
}

func (x *exchange) sign(file, expires string) string {
	mac := hmac.New(sha256.New, x.linkKey)
	fmt.Fprintf(mac, "gitkeel link 1 %q %q %q", x.req.Repo, file, expires)
	return hex.EncodeToString(mac.Sum(nil))
}

func (x *exchange) serveBlobPack(ctx context.Context, w http.ResponseWriter, file string) error {
	x.record.Command = "download"
	query := x.req.HTTP.URL.Query()
	if !hmac.Equal([]byte(query.Get("signature")), []byte(x.sign(file, query.Get("expires")))) {
		return fmt.Errorf("%w: the link's signature is wrong", ErrForbidden)
	}
	expires, _ := strconv.ParseInt(query.Get("expires"), 10, 64)
	left := expires - time.Now().Unix()
	if left < 0 {
		return fmt.Errorf("%w: the link has expired; fetch again", ErrForbidden)
	}
	if err := x.open(ctx); err != nil {
		return err
	}
	id, err := object.ParseID(strings.TrimSuffix(file, ".pack"))
	if err != nil {
		return err
	}
	blob, err := x.repo.Read(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		return refuseWith(http.StatusNotFound, "%w", err)
	} else if err != nil {
		return err
	}
	content := upload.NewBlobPack(blob)
	x.record.Objects = 1
	w.Header().Set("Cache-Control", fmt.Sprintf("max-age=%d, immutable", left))
	return errors.Join(x.download(w, id.String(), content), content.Close())
}

func (x *exchange) serveBundle(ctx context.Context, w http.ResponseWriter) error {
	x.record.Command = "download"
	if err := x.admit(ctx, "http"); err != nil {
		return err
	}
	if !x.Bundles {
		return refuseWith(http.StatusNotFound, "%w", storage.ErrNoBundle)
	}
	return x.upload(ctx, func(s *upload.Session) error {
		bundle, err := s.OpenBundle(ctx)
		if errors.Is(err, storage.ErrNoBundle) {
			return refuseWith(http.StatusNotFound, "%w", storage.ErrNoBundle)
		} else if err != nil {
			return err
		}
		defer bundle.Close()
		w.Header().Set("Cache-Control", "private, no-cache")
		return x.download(w, bundle.ETag, io.NewSectionReader(bundle, 0, bundle.Size()))
	})
}

// download sends content, or the one range of it that the request asks for.
func (x *exchange) download(w http.ResponseWriter, etag string, content io.ReadSeeker) error {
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

// watchedWriter sends a response's body by way of the idle limit.
type watchedWriter struct {
	http.ResponseWriter
	body io.Writer
}

func (w watchedWriter) Write(p []byte) (int, error) { return w.body.Write(p) }
