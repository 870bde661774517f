package server

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/upload"
)

// A repository's downloads are at these places below its address.
const (
	blobFolder   = "packs"
	bundleFolder = "bundles"
	bundleFile   = "main.bundle"
)

const (
	defaultLinkLifetime = 12 * time.Hour
	defaultMaxLinks     = 32
	defaultMinLinkSize  = 1 << 20
)

// LinkOptions say how downloads are offered. wire.Links documents the fields.
type LinkOptions struct {
	BaseURL       string
	Lifetime      time.Duration
	Max           int
	MinSize       int64
	Rewrite       func(ctx context.Context, req *Request, blob object.ID, link string) (string, error)
	RewriteBundle func(ctx context.Context, req *Request, bundle *storage.Bundle, link string) (string, error)
}

// uploadLinks returns what a fetch needs to offer downloads to this client.
func (x *exchange) uploadLinks() upload.Links {
	links := upload.Links{
		Max:     cmp.Or(x.Links.Max, defaultMaxLinks),
		MinSize: cmp.Or(x.Links.MinSize, defaultMinLinkSize),
	}
	if x.Links.BaseURL == "" && x.req.HTTP == nil {
		return links // The server does not know its own address.
	}
	links.Blob = x.blobLink
	if x.Bundles {
		links.Bundle = x.bundleLink
	}
	return links
}

// repoURL returns the public address of the request's repository.
func (x *exchange) repoURL() string {
	if x.Links.BaseURL != "" {
		base := strings.TrimSuffix(x.Links.BaseURL, "/")
		name := url.URL{Path: "/" + x.req.Repo}
		return strings.TrimSuffix(base+name.EscapedPath(), "/")
	}
	r := x.req.HTTP
	address := url.URL{Scheme: "http", Host: r.Host, Path: r.URL.Path}
	if original, err := url.ParseRequestURI(r.RequestURI); err == nil {
		address.Path = original.Path // This still has any prefix that a router stripped.
	}
	if r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" {
		address.Scheme = "https"
	}
	address.Path = strings.TrimSuffix(address.Path, "/git-upload-pack")
	return address.String()
}

// blobLink returns the signed address of the pack that holds one blob.
func (x *exchange) blobLink(ctx context.Context, blob object.ID) (string, error) {
	// The expiry is rounded up to a step. Links that are made at about the same time
	// are then equal, which lets a CDN cache what they lead to.
	lifetime := cmp.Or(x.Links.Lifetime, defaultLinkLifetime)
	step := lifetime / 8
	expiry := time.Now().Add(lifetime + step).Truncate(step)
	expires := strconv.FormatInt(expiry.Unix(), 10)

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

// checkBlobLink verifies that the request's address is one that blobLink made for
// file, and returns for how many more seconds it works.
func (x *exchange) checkBlobLink(file string) (secondsLeft int64, err error) {
	query := x.req.HTTP.URL.Query()
	want := x.sign(file, query.Get("expires"))
	if !hmac.Equal([]byte(query.Get("signature")), []byte(want)) {
		return 0, fmt.Errorf("%w: the link's signature is wrong", protocol.ErrForbidden)
	}
	expires, _ := strconv.ParseInt(query.Get("expires"), 10, 64)
	secondsLeft = expires - time.Now().Unix()
	if secondsLeft < 0 {
		return 0, fmt.Errorf("%w: the link has expired; fetch again", protocol.ErrForbidden)
	}
	return secondsLeft, nil
}

// sign returns the signature of a link to a file of the request's repository.
func (x *exchange) sign(file, expires string) string {
	mac := hmac.New(sha256.New, x.Shared.linkKey)
	fmt.Fprintf(mac, "gitkeel link 1 %q %q %q", x.req.Repo, file, expires)
	return hex.EncodeToString(mac.Sum(nil))
}

// bundleLink returns the address of the repository's bundle. It has no signature,
// because a request for it is authorized like a fetch.
func (x *exchange) bundleLink(ctx context.Context, bundle *storage.Bundle) (string, error) {
	link := x.repoURL() + "/" + bundleFolder + "/" + bundleFile
	if x.Links.RewriteBundle == nil {
		return link, nil
	}
	return x.Links.RewriteBundle(ctx, x.req, bundle, link)
}
