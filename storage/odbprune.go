package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/odbprune"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

// ErrSharedODB means that an ODB may hold other repositories' blobs, and the
// caller has not said which repositories those are.
var ErrSharedODB = errors.New("other repositories may keep blobs in the ODB")

// PruneODBOptions adjust [Repository.PruneODB].
type PruneODBOptions struct {
	// DryRun changes nothing, and returns what would happen.
	DryRun bool

	// Grace is how long a blob must have been marked to be deleted. The
	// default is two weeks.
	Grace time.Duration

	// Sharers lists every repository that uses the store, under the same name.
	// Listing only this one says that the caller knows of no other. It may be empty
	// if the ODB has a url, its namespace is in the repository's own config file,
	// and no fork shares that.
	Sharers []*Repository

	// Forget has the paths of users that are gone for good, as an [ErrUnknownUser]
	// gave them. They are taken off the store's list, and their blobs become unused.
	Forget []string
}

// PruneODBResult lists the blobs of an ODB that nothing uses.
type PruneODBResult struct {
	Deleted []object.Info
	Marked  []object.Info // Their grace period has not passed.
}

// PruneODB deletes blobs that nothing uses from an ODB. One call only marks
// them. A call after the grace period deletes those that have stayed unused, while
// pushes and commits wait.
//
// A blob is in use as long as a root or any object in the repository names it,
// so [Repository.GC] must have deleted the unreachable trees that do.
//
// It also spares what the namespace's other users need: the Sharers, those that
// the store lists, and copies or borrowers in the same folder or under the same
// server's root. If a listed one cannot be found, the error matches
// [ErrUnknownUser], and nothing is deleted.
func (r *Repository) PruneODB(ctx context.Context, name string, opts *PruneODBOptions) (_ PruneODBResult, err error) {
	defer failed(fmt.Sprintf("prune odb %s", name), &err)
	o := cmp.Or(opts, &PruneODBOptions{})
	if o.Grace < 0 {
		return PruneODBResult{}, errors.New("the grace period is negative")
	}
	named := slices.Concat([]*Repository{r}, o.Sharers)
	pruned, err := checkSharers(ctx, named, name)
	if err != nil {
		return PruneODBResult{}, err
	}

	// Find everybody else whose blobs may be in the namespace.
	users := &namespaceUsers{pruner: r, odb: pruned, forget: o.Forget}
	defer users.close()
	if users.list, err = pruned.Users(ctx); err != nil {
		return PruneODBResult{}, err
	}
	for _, repo := range named {
		if err := users.add(repo); err != nil {
			return PruneODBResult{}, err
		}
	}
	if err := users.discover(ctx); err != nil {
		return PruneODBResult{}, err
	}

	// Become the only maintainer of each.
	var sharers []odbprune.Sharer
	for _, user := range users.found {
		if user.format != r.format {
			continue // It can name none of the blobs that this run looks at.
		}
		repo, done, err := user.maintain(ctx, nil)
		if err != nil {
			return PruneODBResult{}, fmt.Errorf("%s: %w", user.Dir(), err)
		}
		defer done()
		sharers = append(sharers, odbprune.Sharer{Repo: repo, Marks: r.marksIn(user.Repository, repo.Chain, pruned)})
	}

	if !o.DryRun {
		if err := users.updateList(ctx); err != nil {
			return PruneODBResult{}, err
		}
	}
	result, err := odbprune.Run(ctx, pruned, sharers, odbprune.Options{
		Grace:  cmp.Or(o.Grace, 14*24*time.Hour),
		DryRun: o.DryRun,
		Complete: func() error {
			if err := allSharers(ctx, named, name); err != nil {
				return err
			}
			return users.checkComplete(ctx)
		},
	})
	return PruneODBResult(result), err
}

// checkSharers fails unless repos are all that their own configs know to share an
// ODB. It returns that ODB as the first of them has it.
func checkSharers(ctx context.Context, repos []*Repository, name string) (*odb.ODB, error) {
	var first *odb.ODB
	for _, repo := range repos {
		if err := repo.home.checkCanPruneODB(); err != nil {
			return nil, err
		}
		chain, err := repo.chain(ctx)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", repo.Dir(), err)
		}
		candidates := chain.ODBs
		if first == nil {
			candidates = chain.Own() // A borrower deletes nothing from its lender's ODBs.
		}
		i := slices.IndexFunc(candidates, func(o *odb.ODB) bool { return o.Name == name })
		if i < 0 {
			return nil, fmt.Errorf("%s has no such ODB", repo.Dir())
		}
		first = cmp.Or(first, candidates[i])
	}
	if len(repos) == 1 {
		if err := repos[0].ownsNamespace(ctx, first); err != nil {
			return nil, err
		}
	}
	return first, allSharers(ctx, repos, name)
}

// marksIn returns the file in which a user keeps its marks for one of r's ODBs. The
// user's chain may have another ODB of that name, or none, as a borrower's does.
func (r *Repository) marksIn(user *Repository, chain *odb.Chain, pruned *odb.ODB) odbprune.Marks {
	store := r.canonicalURL(pruned.URL)
	for _, theirs := range chain.Own() {
		if theirs.Name == pruned.Name && theirs.Namespace == pruned.Namespace && user.canonicalURL(theirs.URL) == store {
			return odbprune.MarksOf(user.locks(), user.format, &theirs.Policy)
		}
	}
	return odbprune.MarksOfOther(user.locks(), user.format, &pruned.Policy, store)
}

// ownsNamespace fails if other repositories may well use the same part of an ODB.
func (r *Repository) ownsNamespace(ctx context.Context, o *odb.ODB) error {
	if o.URL == "" || o.Namespace == "" {
		return fmt.Errorf("%w: it has no namespace", ErrSharedODB)
	}
	c, err := r.Config(ctx)
	if err != nil {
		return err
	}
	setting, _ := c.config.Lookup("odb." + o.Name + ".namespace")
	if setting.File == "" {
		return nil // The caller gave it.
	}
	file, err := vfs.Follow(r.fs, setting.File)
	if err == nil && file != r.path("config") {
		err = fmt.Errorf("%w: its namespace is set in %s, which they may read too", ErrSharedODB, file)
	}
	return err
}
