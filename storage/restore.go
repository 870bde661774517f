package storage

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/gc"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

// restoreBatch is how many bytes of blobs go into one pack, which is the most
// that an interrupted Restore downloads again.
const restoreBatch = 1 << 30

// Restore copies into packs every external object that a root, or any object
// in the repository, names. Afterwards stock git can do all in it, and the ODBs
// can be taken out of the config. They keep their copies.
//
// An object that is damaged or missing costs only itself. Restore copies the
// rest, and then returns an error that matches [object.ErrCorrupt] or is a
// *[MissingError]. A Restore that was interrupted can be run again.
func (r *Repository) Restore(ctx context.Context, opts *MoveOptions) (stats MoveStats, err error) {
	defer failed("restore", &err)
	defer vfs.Guard().Recover(&err, "pack index")
	repo, done, err := r.maintain(ctx, cmp.Or(opts, &MoveOptions{}).Progress)
	if err != nil {
		return stats, err
	}
	defer done()

	// Find what is in use and not here.
	s, err := liveness.TakeSurvey(ctx, repo)
	if err != nil {
		return stats, err
	}
	defer s.Close()
	if err := s.Walk(ctx); err != nil {
		return stats, err
	}
	if s.Unreadable != nil {
		// Every object in the repository is looked at anyway, and nothing is deleted.
		r.opts.Logger.WarnContext(ctx, "passing over a root that cannot be read", "error", s.Unreadable)
		s.Unreadable = nil
	}
	if err := s.KeepAll(ctx); err != nil {
		return stats, err
	}
	absent, err := s.Absent(ctx)
	if err != nil {
		return stats, err
	}

	// Ask the ODBs where it is. A cache may have the last good copy.
	found, unlocated, failure := repo.Chain.Locate(ctx, absent)
	damage, onlyDamage := errors.AsType[*odb.DamageError](failure)
	var missing []object.ID
	var problems []error
	for _, id := range unlocated {
		cached := repo.Chain.Cached(id)
		switch {
		case cached != nil:
			found = append(found, odb.Located{Info: cached.Info})
			_ = cached.Close()
		case failure != nil && !onlyDamage:
			problems = []error{failure} // An ODB is down, and may have them all.
		case onlyDamage && damage.Objects[id] != nil:
			problems = append(problems, damage.Objects[id])
		case s.IsLive(id) && !repo.Partial:
			missing = append(missing, id)
		}
	}
	if len(missing) > 0 {
		problems = append(problems, &MissingError{IDs: missing})
	}

	// Copy it, a pack at a time.
	for total := len(found); len(found) > 0; {
		n := 0
		for size := int64(0); n < len(found) && size < restoreBatch; n++ {
			size += found[n].Size
		}
		copied, damaged, err := r.downloadIntact(ctx, found[:n], func(_ string, done, _ int64) {
			repo.Progress("Restoring blobs", int64(stats.Objects)+done, int64(total))
		})
		if err != nil {
			return stats, err
		}
		stats.add(copied)
		problems = append(problems, damaged...)
		found = found[n:]
	}
	if len(problems) > 0 {
		return stats, errors.Join(problems...)
	}
	return stats, forgetIncomplete(ctx, s)
}

// downloadIntact publishes a pack of those external objects that can be read, and
// says what is wrong with the others.
func (r *Repository) downloadIntact(ctx context.Context, objects []odb.Located, progress func(string, int64, int64)) (copied []odb.Located, damaged []error, err error) {
	err = r.download(ctx, objects, progress)
	if err == nil {
		return objects, nil, nil
	}
	if !errors.Is(err, object.ErrCorrupt) && !errors.Is(err, object.ErrNotFound) {
		return nil, nil, err
	}
	// Damage inside an object shows only when it is read, so read each by itself.
	for _, o := range objects {
		err := r.readThrough(ctx, o.ID)
		switch {
		case err == nil:
			copied = append(copied, o)
		case errors.Is(err, object.ErrCorrupt) || errors.Is(err, object.ErrNotFound):
			damaged = append(damaged, err)
		default:
			return nil, nil, err
		}
	}
	if len(copied) == 0 {
		return nil, damaged, nil
	}
	return copied, damaged, r.download(ctx, copied, progress)
}

// readThrough reads an object to its end, and keeps nothing.
func (r *Repository) readThrough(ctx context.Context, id object.ID) error {
	obj, err := r.offline().peek(ctx, id)
	if err != nil {
		return err
	}
	defer obj.Close()
	_, err = io.Copy(io.Discard, obj)
	return err
}

// forgetIncomplete drops the note on a main pack that lacks objects. The next
// gc is then a full one, which gives git a self-contained pack and its bitmaps.
func forgetIncomplete(ctx context.Context, s *liveness.Survey) error {
	for _, p := range s.View.Packs {
		if tips, err := gc.ReadTips(ctx, s.Notes, p.Pack); err == nil && p.Own && !tips.Complete {
			if err := s.Notes.Retire(ctx, []string{p.Name() + gc.TipsExt}); err != nil {
				return err
			}
		}
	}
	return nil
}

// download publishes a pack of external objects.
func (r *Repository) download(ctx context.Context, objects []odb.Located, progress func(string, int64, int64)) error {
	dir, err := r.scratchDir()
	if err != nil {
		return err
	}
	defer dir.Remove() //nolint:errcheck // A gc sweeps what stays.
	b := pack.NewBuilder(r.format, r.offline().peek, vfs.On(r.fs, &pack.BuildOptions{Progress: progress}))
	for _, o := range objects {
		b.Add(o.Info, 0)
	}
	staged, err := b.Stage(ctx, dir.Path)
	if err != nil {
		return err
	}
	return staged.Publish(ctx, r.local.Home)
}
