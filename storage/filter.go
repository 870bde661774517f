package storage

import (
	"context"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// Filter leaves objects out of a pack, for a partial clone. The zero Filter
// leaves out nothing.
type Filter struct{ parsed reach.Filter }

// ParseFilter reads a filter as git spells it:
//
//	blob:none         no blobs
//	blob:limit=1m     only blobs below this size
//	tree:2            only trees and blobs less deep than this; a commit's tree is at 0
//	object:type=tree  only objects of this type
//	sparse:oid=REV    only blobs that match the sparse-checkout patterns in a blob
//	combine:A+B       only what passes each of these, which are percent-encoded
func ParseFilter(spec string) (Filter, error) {
	parsed, err := reach.ParseFilter(spec)
	return Filter{parsed}, err
}

// String returns the filter as it should be sent to a peer, or "" if it is zero.
func (f Filter) String() string { return f.parsed.Spec }

// Kinds returns the kinds of filter that f uses, named as in git's
// uploadpackfilter.KIND.allow: "blob:none", "blob:limit", "tree",
// "object:type", "sparse:oid" and "combine".
func (f Filter) Kinds() []string { return slices.Clone(f.parsed.Kinds) }

// TreeDepth returns the largest N of a tree:N in f, if there is one.
func (f Filter) TreeDepth() (depth int, ok bool) { return f.parsed.TreeDepth() }

// sparsePatterns reads the blobs that a filter's sparse:oid parts name. Together
// they must fit in the limit MaxSparseSize.
func (r *Repository) sparsePatterns(ctx context.Context, f Filter) (lists [][]byte, err error) {
	room := r.opts.Limits.sparseSize()
	for _, rev := range f.parsed.Sparse {
		list, err := r.readPatterns(ctx, rev, room)
		if err != nil {
			return nil, fmt.Errorf("unable to access sparse blob in %q: %w", rev, err)
		}
		lists = append(lists, list)
		room -= int64(len(list))
	}
	return lists, nil
}

// readPatterns reads the blob that rev names, unless it has more than room bytes.
func (r *Repository) readPatterns(ctx context.Context, rev string, room int64) ([]byte, error) {
	id, err := r.Resolve(ctx, rev)
	if err != nil {
		return nil, err
	}
	info, err := r.Stat(ctx, id)
	if err != nil {
		return nil, err
	}
	if info.Type != object.TypeBlob {
		return nil, fmt.Errorf("it is a %s", info.Type)
	}
	if info.Size > room {
		return nil, fmt.Errorf("patterns are larger than the limit MaxSparseSize (%d)", r.opts.Limits.sparseSize())
	}
	blob, err := r.Read(ctx, id)
	if err != nil {
		return nil, err
	}
	return local.ReadAll(blob)
}
