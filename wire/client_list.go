package wire

import (
	"cmp"
	"context"
	"iter"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/client"
)

// ListOptions are the options of [ListRefs].
type ListOptions struct {
	ConnectOptions

	// Prefixes, if set, limits the list to names that start with one of them.
	Prefixes []string
}

// ListRefs lists a remote's refs, HEAD included. A symbolic ref has both Target
// and ID, except that an unborn HEAD has no ID. Only annotated tags have Peeled.
func ListRefs(ctx context.Context, url string, opts *ListOptions) iter.Seq2[refs.Ref, error] {
	opts = cmp.Or(opts, &ListOptions{})
	return func(yield func(refs.Ref, error) bool) {
		list, err := client.ListRefs(ctx, url, opts.Prefixes, opts.clientOptions())
		if err != nil {
			yield(refs.Ref{}, err)
			return
		}
		for _, ref := range list {
			if !yield(ref, nil) {
				return
			}
		}
	}
}

// ObjectSizes asks a remote for the sizes of objects, without fetching them.
// Those that it lacks are not in the result. If the remote has no object-info
// command, the error matches [errors.ErrUnsupported].
func ObjectSizes(ctx context.Context, url string, ids []object.ID, opts *ConnectOptions) (sizes map[object.ID]int64, err error) {
	return client.ObjectSizes(ctx, url, ids, opts.clientOptions())
}
