package storage

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/fsck"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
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
		for _, p := range r.symbolicRefProblems(ctx) {
			if !yield(p, nil) {
				return
			}
		}
		more := true
		damaged := false
		report := func(p Problem) {
			damaged = damaged || p.Severity == object.Error
			more = more && yield(p, nil)
			if !more {
				stop()
			}
		}
		err = fsck.Run(ctx, repo, fsck.Options{External: o.External, Report: func(p fsck.Problem) { report(Problem(p)) }})
		if err == nil && damaged {
			err = r.reportFormerODBs(repo.Chain, report)
		}
		if more && err != nil {
			yield(Problem{}, err)
		}
	}
}

// reportFormerODBs names each place where the repository has put blobs and that
// its config does not lead to, since missing objects may be there.
func (r *Repository) reportFormerODBs(chain *odb.Chain, report func(Problem)) error {
	bindings, err := storeid.ReadBindings(r.fs, r.path("gitkeel"))
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(bindings)) {
		b := bindings[name]
		configured := slices.ContainsFunc(chain.ODBs, func(o *odb.ODB) bool { return o.URL == b.URL && o.Namespace == b.Namespace })
		if b.URL != "" && !configured {
			report(Problem{Severity: object.Warning, Where: "odb " + name, Text: fmt.Sprintf(
				"missing blobs may be in the namespace %q at %s, which the config does not name", b.Namespace, b.URL)})
		}
	}
	return nil
}
