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
	// Listing only this one says that there is no other. It may be empty if the
	// ODB has a url, its namespace is in the repository's own config file, and no
	// fork shares that.
	Sharers []*Repository
}

// PruneODBResult lists the blobs of an ODB that nothing uses.
type PruneODBResult struct {
	Deleted []object.Info
	Marked  []object.Info // Their grace period has not passed.
}

// PruneODB deletes blobs that nothing uses from an ODB. One call only marks
// them. A call after the grace period deletes those that are still unused and
// have not been written again, while pushes and commits wait.
//
// A blob is in use as long as a root or any object in the repository names it,
// so [Repository.GC] must have deleted the unreachable trees that do.
func (r *Repository) PruneODB(ctx context.Context, name string, opts *PruneODBOptions) (_ PruneODBResult, err error) {
	defer failed(fmt.Sprintf("prune odb %s", name), &err)
	o := cmp.Or(opts, &PruneODBOptions{})
	if o.Grace < 0 {
		return PruneODBResult{}, errors.New("the grace period is negative")
	}
	var sharers []odbprune.Sharer
	for _, other := range slices.Concat([]*Repository{r}, o.Sharers) {
		if slices.ContainsFunc(sharers, func(s odbprune.Sharer) bool { return s.Locks == other.locks() }) {
			continue
		}
		if other.host != nil {
			return PruneODBResult{}, fmt.Errorf("writers on a cluster's other nodes cannot be held off: %w", errors.ErrUnsupported)
		}
		repo, done, err := other.maintain(ctx, nil)
		if err != nil {
			return PruneODBResult{}, fmt.Errorf("%s: %w", other.Dir(), err)
		}
		defer done()
		i := slices.IndexFunc(repo.Chain.ODBs, func(o *odb.ODB) bool { return o.Name == name })
		if i < 0 {
			return PruneODBResult{}, fmt.Errorf("%s has no such ODB", other.Dir())
		}
		sharers = append(sharers, odbprune.Sharer{Repo: repo, ODB: repo.Chain.ODBs[i]})
	}
	if len(o.Sharers) == 0 {
		if err := r.ownsNamespace(ctx, sharers[0].ODB); err != nil {
			return PruneODBResult{}, err
		}
	}
	complete := func() error { return allSharers(ctx, append([]*Repository{r}, o.Sharers...), name) }
	if err := complete(); err != nil {
		return PruneODBResult{}, err
	}
	result, err := odbprune.Run(ctx, sharers, odbprune.Options{Grace: cmp.Or(o.Grace, 14*24*time.Hour), DryRun: o.DryRun, Complete: complete})
	return PruneODBResult(result), err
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
