package upload

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

const (
	blobURIKey = "uploadpack.blobPackfileUri"

	maxChecksums      = 1 << 16
	parallelChecksums = 4
)

// Links makes the addresses at which the server offers downloads.
type Links struct {
	// Blob returns the address of a blob's own pack. It is nil if the server
	// does not know its own.
	Blob    func(ctx context.Context, id object.ID) (string, error)
	Max     int
	MinSize int64

	// Bundle returns the address of the repository's own bundle. It is nil if
	// that is not offered.
	Bundle func(ctx context.Context, b *storage.Bundle) (string, error)
}

// uriOffer collects the blobs that one reply sends as packfile URIs.
type uriOffer struct {
	session    *Session
	protocols  []string
	configured map[object.ID]blobURI
	diverted   []blobURI
	err        error
}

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
		if _, known := o.configured[u.blob]; !known && o.accepts(u.uri) {
			o.configured[u.blob] = u
			req.Exclude = append(req.Exclude, u.blob)
		}
	}
	odbs, err := s.Repo.ODBNames(ctx)
	if err != nil {
		return nil, err
	}
	if len(odbs) > 0 && s.Links.Blob != nil && s.Links.Max > 0 {
		req.Divert = func(external []object.Info) []object.ID { return o.divert(ctx, external) }
	} else if len(req.Exclude) == 0 {
		return nil, nil
	}
	return o, nil
}

// parseBlobURI reads "BLOB CHECKSUM URI", as git has it, or the specification's "BLOB URI".
func parseBlobURI(format object.Format, value string) (u blobURI, err error) {
	hex, rest, _ := strings.Cut(value, " ")
	u.blob, err = format.ParseID(hex)
	hex, uri, _ := strings.Cut(rest, " ")
	checksum, notID := format.ParseID(hex)
	if u.uri = rest; notID == nil {
		u.checksum, u.uri = checksum, uri
	}
	if err != nil || u.uri == "" || notID == nil && checksum.IsZero() {
		return u, fmt.Errorf("%s must be \"BLOB [CHECKSUM] URI\", not %q", blobURIKey, value)
	}
	return u, nil
}

func (o *uriOffer) accepts(uri string) bool {
	scheme, _, ok := strings.Cut(uri, ":")
	return ok && slices.Contains(o.protocols, scheme)
}

// divert picks only the largest blobs, because git downloads them one by one.
func (o *uriOffer) divert(ctx context.Context, external []object.Info) []object.ID {
	links := o.session.Links
	largest := slices.SortedFunc(slices.Values(external), func(a, b object.Info) int {
		return cmp.Or(cmp.Compare(b.Size, a.Size), a.ID.Compare(b.ID))
	})
	var ids []object.ID
	for _, info := range largest[:min(len(largest), links.Max)] {
		if _, configured := o.configured[info.ID]; configured || info.Size < links.MinSize {
			continue
		}
		uri, err := links.Blob(ctx, info.ID)
		if err != nil {
			o.err = err
			break
		}
		if o.accepts(uri) {
			o.diverted, ids = append(o.diverted, blobURI{blob: info.ID, uri: uri}), append(ids, info.ID)
		}
	}
	return ids
}

// lines returns the packfile-uris section, given the configured blobs that the pack lacks.
func (o *uriOffer) lines(ctx context.Context, excluded []object.ID) ([]string, error) {
	if o.err != nil {
		return nil, o.err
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

// Checksums remembers the checksums of single-blob packs, each of which costs a
// read of the blob. They depend on the blob alone, so repositories share them.
// The zero value is ready to use.
type Checksums struct {
	mu    sync.Mutex
	known map[object.ID]object.ID
}

func (c *Checksums) of(ctx context.Context, repo *storage.Repository, blob object.ID) (object.ID, error) {
	c.mu.Lock()
	checksum, ok := c.known[blob]
	c.mu.Unlock()
	if ok {
		return checksum, nil
	}
	content, err := repo.Read(ctx, blob)
	if err != nil {
		return checksum, err
	}
	defer content.Close()
	if checksum, err = pack.WriteSingle(io.Discard, repo.Format(), content.Info, content); err != nil {
		return checksum, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.known == nil {
		c.known = map[object.ID]object.ID{}
	}
	for arbitrary := range c.known {
		if len(c.known) < maxChecksums {
			break
		}
		delete(c.known, arbitrary)
	}
	c.known[blob] = checksum
	return checksum, nil
}
