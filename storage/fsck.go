package storage

import (
	"cmp"
	"context"
	"iter"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/fsck"
)

// FsckOptions adjust [Repository.Fsck].
type FsckOptions struct {
	// External downloads and hashes each reachable blob that only an ODB has.
	// Otherwise the ODB's word that it has the blob is enough.
	External bool

	// Progress, if set, is called now and then, never concurrently.
	Progress func(Progress)
}

// Problem is something wrong in a repository. The repository is damaged if
// the Severity of any is [object.Error].
type Problem struct {
	Severity object.Severity
	Object   object.ID // Zero if it is not about one object.
	Where    string    // A file, a ref or an ODB, if it is known.
	Text     string
}

// String returns the problem as one line.
func (p Problem) String() string {
	text := p.Text
	if !p.Object.IsZero() {
		text = "object " + p.Object.String() + ": " + text
	}
	if p.Where != "" {
		text = p.Where + ": " + text
	}
	return text
}

// Fsck yields every problem that it finds: in the checksums of packs and their
// indexes, the hash and syntax of each object, the refs, and the presence of
// all that refs, reflogs and indexes reach. What an ODB has or a promisor
// remote has promised counts as present. An error means that it could not finish.
func (r *Repository) Fsck(ctx context.Context, opts *FsckOptions) iter.Seq2[Problem, error] {
	return func(yield func(Problem, error) bool) {
		o := cmp.Or(opts, &FsckOptions{})
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		repo, err := r.inspect(ctx, o.Progress)
		if err != nil {
			yield(Problem{}, err)
			return
		}
		defer repo.Store.Close()
		more := true
		err = fsck.Run(ctx, repo, fsck.Options{External: o.External, Report: func(p fsck.Problem) {
			if more = more && yield(Problem(p), nil); !more {
				stop()
			}
		}})
		if more && err != nil {
			yield(Problem{}, err)
		}
	}
}
