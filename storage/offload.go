package storage

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/gc"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/odb/route"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// MoveOptions adjust [Repository.Offload] and [Repository.Restore].
type MoveOptions struct {
	// Progress, if set, is called now and then, never concurrently.
	Progress func(Progress)
}

// MoveStats counts the objects that have moved, and their content.
type MoveStats struct {
	Objects int
	Bytes   int64
}

func (s *MoveStats) add(moved []odb.Located) {
	for _, o := range moved {
		s.Objects, s.Bytes = s.Objects+1, s.Bytes+o.Size
	}
}

// Offload moves blobs of existing history to their ODBs, and rewrites no
// commit. Today's attributes, the work tree's or HEAD's, apply to all of
// history. Where they say nothing, those of each commit do, and odb.NAME.minSize.
//
// A local copy goes only once the ODB has confirmed that it holds the blob.
// Packs with a .keep file and alternates stay as they are. An Offload that was
// interrupted can be run again.
func (r *Repository) Offload(ctx context.Context, opts *MoveOptions) (stats MoveStats, err error) {
	defer failed("offload", &err)
	c, err := r.Config(ctx)
	if err != nil {
		return stats, err
	}
	run, err := r.gcOptions(c)
	if err != nil {
		return stats, err
	} else if run.Precious {
		return stats, errors.New("extensions.preciousObjects forbids removing objects")
	}
	repo, done, err := r.maintain(ctx, cmp.Or(opts, &MoveOptions{}).Progress)
	if err != nil {
		return stats, err
	}
	defer done()
	if !repo.Chain.Routes() {
		return stats, errors.New("no ODB is configured: set odb.NAME.url")
	}
	moved, err := r.upload(ctx, repo)
	if err != nil {
		return stats, err
	}
	// Even with nothing to move, an interrupted run may have left work.
	run.Evict = idSet(odb.IDs(moved))
	if _, err = gc.Run(ctx, repo, run); err == nil {
		stats.add(moved)
	}
	return stats, err
}

// upload puts the blobs that belong in an ODB there.
func (r *Repository) upload(ctx context.Context, repo *liveness.Repo) (_ []odb.Located, err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	s, err := liveness.TakeSurvey(ctx, repo)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	if err := s.Walk(ctx); err != nil {
		return nil, err
	} else if err := s.Keep(ctx, s.Weak); err != nil {
		return nil, err
	}
	commits, err := reach.NewCommits(ctx, s.Source, s.Tips(), nil)
	if err != nil {
		return nil, err
	}
	near := r.unpromised()
	rt, err := near.newRouter(ctx, repo.Chain, s.View, near.peek, func(id object.ID, t object.Type) (bool, error) {
		if t == object.TypeTree {
			return s.View.Has(ctx, id)
		}
		return s.Removable(id), nil
	})
	if err != nil {
		return nil, err
	} else if rt.Override, err = r.presentAttributes(ctx); err != nil {
		return nil, err
	}
	roots := s.KeptRoots
	for _, c := range commits {
		roots = append(roots, c.Tree)
	}
	for _, root := range roots {
		if err := rt.Walk(ctx, root); err != nil {
			return nil, err
		}
	}
	return odb.PutAll(ctx, rt.moves, s.View.Read, odb.PutOptions{Confirm: true, Progress: func(done int64) {
		repo.Progress("Uploading blobs", done, int64(len(rt.moves)))
	}})
}

// presentAttributes returns a lookup of the files that route a write today.
func (r *Repository) presentAttributes(ctx context.Context) (func(context.Context, string) (*attributes.File, error), error) {
	files, err := r.attributesFS(ctx, "", "HEAD")
	parsed := map[string]*attributes.File{}
	return func(_ context.Context, dir string) (*attributes.File, error) {
		name := dir + route.AttributesFile
		if file, ok := parsed[name]; ok || !fs.ValidPath(name) {
			return file, nil
		}
		parsed[name] = nil
		info, err := fs.Lstat(files, name)
		if vfs.Absent(err) || err == nil && (!info.Mode().IsRegular() || info.Size() >= attributes.MaxFileSize) {
			return nil, nil
		}
		data, err := fs.ReadFile(files, name)
		parsed[name] = attributes.Parse(name, data)
		return parsed[name], err
	}, err
}
