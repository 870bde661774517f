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

// MoveStats counts the objects that have moved, and the bytes of their content.
type MoveStats struct {
	Objects int
	Bytes   int64
}

func (s *MoveStats) add(moved []odb.Located) {
	for _, o := range moved {
		s.Objects++
		s.Bytes += o.Size
	}
}

// Offload moves blobs of existing history to their ODBs, and rewrites no
// commit. The present attributes, which are the work tree's or HEAD's, apply to all
// of history. Where they say nothing about a path, each commit's own attributes
// decide, and after those odb.NAME.minSize.
//
// A local copy is deleted only once the ODB has confirmed that it holds the blob.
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
	}
	if run.Precious {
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
	moved, err := r.uploadRouted(ctx, repo)
	if err != nil {
		return stats, err
	}
	// A gc removes the local copies. It runs even if nothing has moved, because an
	// interrupted Offload may have left work for it.
	run.Evict = idSet(odb.IDs(moved))
	if _, err := gc.Run(ctx, repo, run); err != nil {
		return stats, err
	}
	stats.add(moved)
	return stats, nil
}

// uploadRouted puts each local blob that belongs in an ODB there, and returns the
// blobs that the ODBs have confirmed.
func (r *Repository) uploadRouted(ctx context.Context, repo *liveness.Repo) (_ []odb.Located, err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	// Find all commits in use: those that refs reach, and those that only a reflog,
	// an index or another work tree does.
	s, err := liveness.TakeSurvey(ctx, repo)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	if err := s.Walk(ctx); err != nil {
		return nil, err
	}
	if err := s.Keep(ctx, s.Weak); err != nil {
		return nil, err
	}
	commits, err := reach.NewCommits(ctx, s.Source, s.Tips(), nil)
	if err != nil {
		return nil, err
	}
	near := r.offline()
	rt, err := near.newRouter(ctx, repo.Chain, s.View, near.peek, func(id object.ID, t object.Type) (bool, error) {
		if t == object.TypeTree {
			return s.View.Has(ctx, id)
		}
		return s.Removable(id), nil
	})
	if err != nil {
		return nil, err
	}
	rt.Override, err = r.presentAttributes(ctx)
	if err != nil {
		return nil, err
	}
	// Walking the trees of those commits collects the blobs to move in rt.moves.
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

// presentAttributes returns a function that gives a directory's .gitattributes as
// WriteBlob would see it now, or nil if the directory has none that git would read.
func (r *Repository) presentAttributes(ctx context.Context) (func(context.Context, string) (*attributes.File, error), error) {
	files, err := r.attributesFS(ctx, "", "HEAD")
	if err != nil {
		return nil, err
	}
	parsed := map[string]*attributes.File{}
	return func(_ context.Context, dir string) (*attributes.File, error) {
		name := dir + route.AttributesFile
		if file, ok := parsed[name]; ok || !fs.ValidPath(name) {
			return file, nil
		}
		parsed[name] = nil // A file that is absent or ignored is looked for only once.
		info, err := fs.Lstat(files, name)
		if vfs.Absent(err) {
			return nil, nil
		}
		if err == nil && (!info.Mode().IsRegular() || info.Size() >= attributes.MaxFileSize) {
			return nil, nil
		}
		data, err := fs.ReadFile(files, name)
		parsed[name] = attributes.Parse(name, data)
		return parsed[name], err
	}, nil
}
