package wire

import (
	"context"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server"
)

// Links configures how external blobs are offered to a client that takes packfile
// URIs. Such a client gets a link for a blob, and downloads it as a pack of its own.
// Git sends no credentials to a link, so using one bypasses [Server.Authorize].
// Instead each link is signed for one blob of one repository. The zero value suits
// a single server.
type Links struct {
	// BaseURL is the public address of the HTTP handler. By default it is taken
	// from each HTTP request, and other transports offer no links.
	BaseURL string

	// Key signs links. Servers behind one address must share it. The default is
	// random, so links stop working when the process ends.
	Key []byte

	// Lifetime is the least time for which a link works. The default is 12 hours.
	Lifetime time.Duration

	// Max is the most links in one reply. The largest blobs get them. The default
	// is 32, and a negative value offers none.
	Max int

	// MinSize is the least size of a blob that gets a link. Smaller blobs go in
	// the pack. The default is 1 MiB.
	MinSize int64

	// Rewrite, if set, replaces a link, for example with the address of a CDN that
	// fetches from the link. The new address must serve the same bytes, which are
	// those that [github.com/gitkeel/gitkeel/pack.WriteSingle] writes. An empty result
	// sends the blob in the pack.
	Rewrite func(ctx context.Context, req *Request, blob object.ID, link string) (string, error)

	// RewriteBundle is like Rewrite, for the link that [Server.Bundles] offers. The
	// bundle is open only during the call. An empty result offers no bundle.
	RewriteBundle func(ctx context.Context, req *Request, bundle *storage.Bundle, link string) (string, error)
}

// serverOptions copies the settings, except Key, into the form that package server takes.
func (l *Links) serverOptions() server.LinkOptions {
	opts := server.LinkOptions{BaseURL: l.BaseURL, Lifetime: l.Lifetime, Max: l.Max, MinSize: l.MinSize}
	if l.Rewrite != nil {
		opts.Rewrite = func(ctx context.Context, req *server.Request, blob object.ID, link string) (string, error) {
			return l.Rewrite(ctx, (*Request)(req), blob, link)
		}
	}
	if l.RewriteBundle != nil {
		opts.RewriteBundle = func(ctx context.Context, req *server.Request, bundle *storage.Bundle, link string) (string, error) {
			return l.RewriteBundle(ctx, (*Request)(req), bundle, link)
		}
	}
	return opts
}
