package upload

import (
	"context"
	"crypto/sha256"
	"fmt"
	"strings"
	"weak"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server/packcache"
)

// Cache holds replies that identical fetches share.
type Cache = packcache.Cache[cacheKey, header]

// NewCache returns a Cache of at most budget bytes.
func NewCache(budget int64) *Cache { return packcache.New[cacheKey, header](budget) }

// cacheKey names a reply. It names the repository by its open handle, so a repository
// that replaces another of the same name gets none of the old one's replies.
type cacheKey struct {
	repo    weak.Pointer[storage.Repository]
	request [sha256.Size]byte
}

// cacheKey digests everything that shapes a reply. Clients that see different refs
// can safely share the cache. The wants have been vetted by now, and every name has
// been resolved to an id. So the only refs that still matter are the visible tags,
// and those are in the digest.
func (s *Session) cacheKey(ctx context.Context, req *storage.PackRequest) (cacheKey, error) {
	boundary, err := s.Repo.Shallow(ctx)
	if err != nil {
		return cacheKey{}, err
	}
	h := sha256.New()
	fmt.Fprintf(h, "%d %t %d %t %t %q %q\n", req.Depth, req.Relative, req.Since.Unix(),
		req.Thin, req.RefDeltas, req.Filter.String(), req.PeerODBs)
	tags := make([]object.ID, len(req.Tags))
	for i, tag := range req.Tags {
		tags[i] = tag.ID
	}
	var text []byte
	for _, ids := range [][]object.ID{req.Wants, req.Haves, req.Shallow, req.Not, tags, boundary} {
		fmt.Fprintf(h, "%d\n", len(ids))
		for _, id := range ids {
			text, _ = id.AppendText(text[:0])
			h.Write(text)
		}
	}
	for key, value := range s.Repo.Settings.Entries() {
		if strings.HasPrefix(key, "odb.") {
			fmt.Fprintf(h, "%q %q\n", key, value)
		}
	}
	return cacheKey{weak.Make(s.Repo.Repository), [sha256.Size]byte(h.Sum(nil))}, nil
}
