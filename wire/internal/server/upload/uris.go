package upload

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

const (
	blobURIKey = "uploadpack.blobPackfileUri"

	// parallelChecksums is how many blobs one reply reads at once to find checksums.
	parallelChecksums = 4
)

// Links makes the addresses at which the server offers downloads.
type Links struct {
	// Blob returns the address of the pack that holds one blob. It is nil if the
	// server does not know its own address.
	Blob    func(ctx context.Context, id object.ID) (string, error)
	Max     int   // The most blobs of one reply that get a link.
	MinSize int64 // A smaller blob gets none.

	// Bundle returns the address of the repository's own bundle. It is nil if
	// the server offers no bundles.
	Bundle func(ctx context.Context, b *storage.Bundle) (string, error)
}

// uriOffer collects the blobs that one reply leaves out of its pack, and tells the
// client to download instead. Git calls those addresses packfile URIs.
type uriOffer struct {
	session    *Session
	protocols  []string              // The schemes that the client takes.
	configured map[object.ID]blobURI // The blobs that have a URI in the repository's config.
	diverted   []blobURI             // The external blobs that got a link from the server.
	divertErr  error                 // Why a link could not be made.
}

// blobURI says where the pack that holds a blob can be downloaded.
type blobURI struct {
	blob     object.ID
	checksum object.ID // Zero if the pack is the one that pack.WriteSingle writes.
	uri      string
}

// offerURIs makes req leave out the blobs that can go as URIs. It returns nil
// if there can be none.
func (s *Session) offerURIs(ctx context.Context, f *request.Fetch, req *storage.PackRequest) (*uriOffer, error) {
	if len(f.URIProtocols) == 0 {
		return nil, nil
	}
	o := &uriOffer{session: s, protocols: f.URIProtocols, configured: map[object.ID]blobURI{}}
	for _, value := range s.Repo.Settings.All(blobURIKey) {
		u, err := parseBlobURI(s.Repo.Format(), value)
		if err != nil {
			return nil, err
		}
		_, known := o.configured[u.blob]
		if !known && o.accepts(u.uri) {
			o.configured[u.blob] = u
			req.Exclude = append(req.Exclude, u.blob)
		}
	}
	odbs, err := s.Repo.ODBNames(ctx)
	if err != nil {
		return nil, err
	}
	canDivert := len(odbs) > 0 && s.Links.Blob != nil && s.Links.Max > 0
	if !canDivert && len(req.Exclude) == 0 {
		return nil, nil
	}
	if canDivert {
		req.Divert = func(external []object.Info) []object.ID { return o.divert(ctx, external) }
	}
	return o, nil
}

// parseBlobURI reads a value of uploadpack.blobPackfileUri. Git takes the form
// "BLOB CHECKSUM URI", and its specification gives "BLOB URI". Both work here.
func parseBlobURI(format object.Format, value string) (blobURI, error) {
	malformed := func() (blobURI, error) {
		return blobURI{}, fmt.Errorf("%s must be \"BLOB [CHECKSUM] URI\", not %q", blobURIKey, value)
	}
	firstWord, afterFirst, _ := strings.Cut(value, " ")
	blob, err := format.ParseID(firstWord)
	if err != nil || afterFirst == "" {
		return malformed()
	}
	secondWord, afterSecond, _ := strings.Cut(afterFirst, " ")
	checksum, err := format.ParseID(secondWord)
	hasChecksum := err == nil
	if !hasChecksum {
		return blobURI{blob: blob, uri: afterFirst}, nil
	}
	if checksum.IsZero() || afterSecond == "" {
		return malformed()
	}
	return blobURI{blob: blob, checksum: checksum, uri: afterSecond}, nil
}

// accepts reports whether the client takes a URI's scheme.
func (o *uriOffer) accepts(uri string) bool {
	scheme, _, ok := strings.Cut(uri, ":")
	return ok && slices.Contains(o.protocols, scheme)
}

// divert is storage's PackRequest.Divert: it makes links for external blobs, and
// returns those that got one. It picks only the largest, because git downloads the
// links one by one. Divert cannot fail, so an error is kept for lines to return.
func (o *uriOffer) divert(ctx context.Context, external []object.Info) []object.ID {
	links := o.session.Links
	largest := slices.SortedFunc(slices.Values(external), func(a, b object.Info) int {
		return cmp.Or(cmp.Compare(b.Size, a.Size), a.ID.Compare(b.ID))
	})
	var ids []object.ID
	for _, info := range largest[:min(len(largest), links.Max)] {
		_, configured := o.configured[info.ID]
		if configured || info.Size < links.MinSize {
			continue
		}
		uri, err := links.Blob(ctx, info.ID)
		if err != nil {
			o.divertErr = err
			break
		}
		if o.accepts(uri) {
			o.diverted = append(o.diverted, blobURI{blob: info.ID, uri: uri})
			ids = append(ids, info.ID)
		}
	}
	return ids
}

// lines returns the packfile-uris section. It lists the diverted blobs, and those of
// the configured blobs that the client needs, which the pack's plan gives as excluded.
func (o *uriOffer) lines(ctx context.Context, excluded []object.ID) ([]string, error) {
	if o.divertErr != nil {
		return nil, o.divertErr
	}
	uris := o.diverted
	for _, id := range excluded {
		if u, ok := o.configured[id]; ok {
			uris = append(uris, u)
		}
	}
	lines := make([]string, len(uris))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelChecksums)
	for i, u := range uris {
		group.Go(func() (err error) {
			if u.checksum.IsZero() {
				u.checksum, err = o.session.Checksums.of(ctx, o.session.Repo.Repository, u.blob)
			}
			lines[i] = u.checksum.String() + " " + u.uri
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	slices.Sort(lines)
	return slices.Compact(lines), nil // Configured blobs may share a pack.
}
