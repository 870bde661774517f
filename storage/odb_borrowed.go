package storage

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/layout"
)

// A repository that borrows objects through objects/info/alternates reads from
// the lender's ODBs too, or an offload in the lender would take its blobs away.
// It never writes to them.

// borrow returns the ODBs of the repositories that own some objects directories.
// A lender whose config cannot be read still lends its packs. The caller holds mu.
func (s *odbSet) borrow(ctx context.Context, alternates []string) (borrowed []*odb.ODB) {
	for _, dir := range alternates {
		odbs, err := s.lentBy(ctx, dir)
		if err != nil {
			s.env.Logger.WarnContext(ctx, "cannot tell which ODBs an alternate has", "alternate", dir, "error", err)
		}
		borrowed = append(borrowed, odbs...)
	}
	return borrowed
}

func (s *odbSet) lentBy(ctx context.Context, objectsDir string) ([]*odb.ODB, error) {
	lender, seen := s.lenders[objectsDir]
	if !seen {
		var err error
		if lender, err = s.repo.openLender(objectsDir); err != nil {
			return nil, err
		}
		s.lenders[objectsDir] = lender
	}
	if lender == nil {
		return nil, nil
	}
	c, err := lender.Config(ctx)
	if err != nil {
		return nil, err
	}
	lender.odbs.mu.Lock()
	defer lender.odbs.mu.Unlock()
	if err := lender.odbs.follow(c); err != nil {
		return nil, err
	}
	// The user's own config can give both repositories the same ODB.
	return slices.DeleteFunc(slices.Clone(lender.odbs.bound), func(theirs *odb.ODB) bool {
		return slices.ContainsFunc(s.bound, func(ours *odb.ODB) bool {
			return ours.Namespace == theirs.Namespace && s.repo.anchored(ours.Source()) == lender.anchored(theirs.Source())
		})
	}), nil
}

// openLender returns the repository that has an objects directory, opened only as
// far as its ODBs need. It returns nil if the directory is no repository's.
func (r *Repository) openLender(objectsDir string) (*Repository, error) {
	if filepath.Base(objectsDir) != "objects" {
		return nil, nil
	}
	l, err := layout.At(r.fs, filepath.Dir(objectsDir))
	if errors.Is(err, ErrNotRepository) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	lender := r.lookAt(l, r.neighbourOptions())
	lender.odbs.init(lender, r.home)
	if identity := lender.odbs.env.Identity; identity != nil {
		identity.BindingDir = lender.path("gitkeel")
		identity.Borrowed = true
	}
	return lender, nil
}

// neighbourOptions returns r's options without what belongs to r alone.
func (r *Repository) neighbourOptions() Options {
	opts := r.opts
	opts.Refs, opts.Packs, opts.ODBs, opts.Config, opts.Promisor = nil, nil, nil, nil, nil
	return opts
}
