// Package odbprune deletes from an ODB the blobs that no repository uses. The
// repositories that use one ODB are called its sharers.
//
// A blob is deleted only after it has been unused for a grace period. A backend
// records no times, so that takes two runs. The first marks the unused blobs with
// the time, in a file of each sharer (see [Marks]). A run after the grace period
// deletes those that are still unused and still marked in every sharer. A write that
// uses a blob again takes its mark off: see [Unmark].
//
// [Run] does its slow work while writes go on: it finds what each sharer uses, and
// lists the ODB. Then it works in rounds. A round holds off the writers of every
// sharer, so that no write is halfway done. It takes in what was written meanwhile,
// deletes for about a second, saves the marks, and lets the writers in again.
package odbprune

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

const (
	deleteTime      = time.Second // How long a round deletes before writers get their turn.
	parallelDeletes = 16
)

// Sharer is a repository that uses the ODB. The caller holds its maintenance lock.
type Sharer struct {
	*liveness.Repo
	Marks Marks // Its marks for the ODB.
}

// Result lists the unused blobs, in id order.
type Result struct {
	Deleted, Marked []object.Info
}

// Options adjust a run.
type Options struct {
	Grace  time.Duration // How long a blob must have been marked to be deleted.
	DryRun bool

	// Complete checks that the list of sharers is still complete, and fails if the ODB
	// has gained one. Each round calls it with the writers held off.
	Complete func() error
}

type pruner struct {
	Options
	Result
	odb     *odb.ODB
	surveys []*liveness.Survey // What each sharer uses.
	files   []Marks            // Each sharer's marks.
	unused  []object.Info      // The unused blobs that are still in the ODB, in id order.
	cutoff  time.Time          // A blob that was marked by this time is due for deletion.
}

// Run marks the unused blobs, and deletes those whose grace period has passed. A dry
// run only returns what it would do.
func Run(ctx context.Context, pruned *odb.ODB, sharers []Sharer, opts Options) (_ Result, err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	p := &pruner{Options: opts, odb: pruned, cutoff: time.Now().Add(-opts.Grace)}
	for _, sharer := range sharers {
		s, err := surveyAll(ctx, sharer.Repo)
		if err != nil {
			return Result{}, fmt.Errorf("%s: %w", filepath.Dir(sharer.Store.Dir), err)
		}
		defer s.Close()
		p.surveys = append(p.surveys, s)
		p.files = append(p.files, sharer.Marks)
	}
	if err := p.listUnused(ctx); err != nil {
		return p.Result, err
	}
	for {
		more, err := p.round(ctx)
		if err != nil || !more {
			return p.Result, err
		}
	}
}

// surveyAll finds all that a root or any object of a repository names.
func surveyAll(ctx context.Context, repo *liveness.Repo) (*liveness.Survey, error) {
	s, err := liveness.TakeSurvey(ctx, repo)
	if err != nil {
		return nil, err
	}
	if err := s.Walk(ctx); err != nil {
		s.Close()
		return nil, err
	}
	if err := s.KeepAll(ctx); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (p *pruner) used(blob object.Info) bool {
	return slices.ContainsFunc(p.surveys, func(s *liveness.Survey) bool { return s.InUse(blob.ID) })
}

// listUnused fills p.unused with the ODB's blobs that no sharer uses.
func (p *pruner) listUnused(ctx context.Context) error {
	backend, err := p.odb.Backend(ctx)
	if err != nil {
		return p.odb.Named(err)
	}
	for info, err := range backend.List(ctx) {
		if errors.Is(err, object.ErrCorrupt) {
			// What is not listed is not deleted, so this can lose nothing.
			p.surveys[0].Logger.WarnContext(ctx, "passing over damaged objects", "odb", p.odb.Name, "error", err)
			break
		}
		if err != nil {
			return p.odb.Named(err)
		}
		if info.Type == object.TypeBlob && info.ID.Format() == p.surveys[0].Store.Format && !p.used(info) {
			p.unused = append(p.unused, info)
		}
	}
	slices.SortFunc(p.unused, func(a, b object.Info) int { return a.ID.Compare(b.ID) })
	return nil
}

// round holds off all writers, checks again which blobs are unused, deletes some of
// those that are due, and saves the marks. It reports whether more are due.
func (p *pruner) round(ctx context.Context) (more bool, err error) {
	if !p.DryRun {
		for _, s := range p.surveys {
			reopen, err := s.Locks.Drain(ctx)
			if err != nil {
				return false, err
			}
			defer reopen()
			if err := s.KeepNew(ctx, nil); err != nil {
				return false, err
			}
		}
	}
	if err := p.Complete(); err != nil {
		return false, err
	}
	p.unused = slices.DeleteFunc(p.unused, p.used)

	// Sort the unused blobs into those that must wait and those that are due.
	since, err := p.unusedSince()
	if err != nil {
		return false, err
	}
	var due []object.Info
	p.Marked = nil
	for _, blob := range p.unused {
		if since[blob.ID].After(p.cutoff) {
			p.Marked = append(p.Marked, blob)
		} else {
			due = append(due, blob)
		}
	}
	if p.DryRun {
		p.Deleted = due
		return false, nil
	}

	start := time.Now()
	for len(due) > 0 && time.Since(start) < deleteTime {
		batch := due[:min(len(due), parallelDeletes)]
		if err := p.delete(ctx, batch); err != nil {
			return false, err
		}
		for _, blob := range batch {
			delete(since, blob.ID)
		}
		p.Deleted = append(p.Deleted, batch...)
		due = due[len(batch):]
	}

	// The blobs that remain in since are unused and not deleted. They are the new marks.
	p.unused = slices.DeleteFunc(p.unused, func(blob object.Info) bool { return since[blob.ID].IsZero() })
	for _, file := range p.files {
		if err := file.edit(ctx, func(marks) marks { return since }); err != nil {
			return false, err
		}
	}
	return len(due) > 0, nil
}

// unusedSince returns for each unused blob the latest of the times at which the
// sharers marked it. If one of them has no mark for the blob, that time is now.
func (p *pruner) unusedSince() (marks, error) {
	now, since := time.Now(), marks{}
	for _, file := range p.files {
		theirs, err := file.read()
		if err != nil {
			return nil, err
		}
		for _, blob := range p.unused {
			t, ok := theirs[blob.ID]
			if !ok {
				t = now
			}
			if t.After(since[blob.ID]) {
				since[blob.ID] = t
			}
		}
	}
	return since, nil
}

func (p *pruner) delete(ctx context.Context, blobs []object.Info) error {
	backend, err := p.odb.Backend(ctx)
	if err != nil {
		return p.odb.Named(err)
	}
	var g errgroup.Group
	for _, blob := range blobs {
		g.Go(func() error { return backend.Delete(ctx, blob.ID) })
	}
	return p.odb.Named(g.Wait())
}
