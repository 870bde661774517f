// Package odbprune deletes from an ODB the blobs that no repository uses.
//
// A backend keeps no times, so deletion takes two runs. One marks the unused
// blobs, in a file of each repository that shares the ODB. A run after the grace
// period deletes those that are still unused and still marked everywhere. A write
// that uses a blob again takes its mark off: see [Unmark]. No write can be halfway
// during a deletion, because the writers of every sharer are held off.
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
	turn     = time.Second // After deleting for so long, writers get their turn.
	parallel = 16
)

// Sharer is a repository that uses the ODB, and whose only maintainer the
// caller is.
type Sharer struct {
	*liveness.Repo
	ODB *odb.ODB // As the repository names it, or else as the first sharer does.
}

// Result lists the unused blobs, in id order.
type Result struct {
	Deleted, Marked []object.Info
}

// Options adjust a run.
type Options struct {
	Grace  time.Duration
	DryRun bool

	// Complete fails if the ODB has gained a sharer. It runs with writers held off.
	Complete func() error
}

type pruner struct {
	Options
	Result
	odb     *odb.ODB
	surveys []*liveness.Survey
	files   []Marks
	unused  []object.Info
	cutoff  time.Time
}

// Run marks and deletes, or in a dry run only says what it would.
func Run(ctx context.Context, sharers []Sharer, opts Options) (_ Result, err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	p := &pruner{Options: opts, odb: sharers[0].ODB, cutoff: time.Now().Add(-opts.Grace)}
	for _, sharer := range sharers {
		s, err := surveyAll(ctx, sharer.Repo)
		if err != nil {
			return Result{}, fmt.Errorf("%s: %w", filepath.Dir(sharer.Store.Dir), err)
		}
		defer s.Close()
		p.surveys = append(p.surveys, s)
		p.files = append(p.files, MarksOf(s.Locks, s.Store.Format, &sharer.ODB.Policy))
	}
	err = p.list(ctx)
	for more := true; more && err == nil; {
		more, err = p.round(ctx)
	}
	return p.Result, err
}

// surveyAll finds all that a root or any object of a repository names.
func surveyAll(ctx context.Context, repo *liveness.Repo) (*liveness.Survey, error) {
	s, err := liveness.TakeSurvey(ctx, repo)
	if err != nil {
		return nil, err
	}
	err = s.Walk(ctx)
	if err == nil {
		err = s.KeepAll(ctx)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (p *pruner) used(blob object.Info) bool {
	return slices.ContainsFunc(p.surveys, func(s *liveness.Survey) bool { return s.InUse(blob.ID) })
}

func (p *pruner) list(ctx context.Context) error {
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

// round checks again, updates the marks and deletes, with all writers held off.
func (p *pruner) round(ctx context.Context) (more bool, err error) {
	for i := 0; i < len(p.surveys) && !p.DryRun; i++ {
		reopen, err := p.surveys[i].Locks.Drain(ctx)
		if err != nil {
			return false, err
		}
		defer reopen()
		if err := p.surveys[i].KeepNew(ctx, nil); err != nil {
			return false, err
		}
	}
	if err := p.Complete(); err != nil {
		return false, err
	}
	p.unused = slices.DeleteFunc(p.unused, p.used)
	since, err := p.mark()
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
	for start := time.Now(); len(due) > 0 && time.Since(start) < turn; {
		batch := due[:min(len(due), parallel)]
		if err := p.delete(ctx, batch); err != nil {
			return false, err
		}
		for _, blob := range batch {
			delete(since, blob.ID)
		}
		p.Deleted, due = append(p.Deleted, batch...), due[len(batch):]
	}
	p.unused = slices.DeleteFunc(p.unused, func(blob object.Info) bool { return since[blob.ID].IsZero() })
	for _, file := range p.files {
		if err := file.edit(ctx, func(marks) marks { return since }); err != nil {
			return false, err
		}
	}
	return len(due) > 0, nil
}

// mark returns since when every sharer has had each unused blob marked, or now.
func (p *pruner) mark() (marks, error) {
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
