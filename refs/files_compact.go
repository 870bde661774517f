package refs

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// PeelFunc returns the first object that is not a tag on the way from id.
type PeelFunc = func(ctx context.Context, id object.ID) (object.ID, error)

// Compact moves the loose refs into packed-refs, as "git pack-refs --all" does,
// and removes empty directories and what dead processes left. With peel, which
// may be nil, it records what each ref peels to, and leaves loose a ref whose
// object is missing. Broken and locked refs stay loose too.
func (s *Files) Compact(ctx context.Context, peel PeelFunc) error {
	peel = cachePeel(peel)
	// A first pass does the slow peeling while nobody waits for the lock.
	changes, err := s.pendingChanges(ctx, peel)
	if err == nil && len(changes) > 0 {
		changes, err = s.pack(ctx, peel)
	}
	if err != nil {
		return err
	}
	spelling := s.newSpelling()
	for _, ref := range changes {
		if err := s.prune(ctx, ref.Name, spelling); err != nil && !errors.Is(err, ErrLocked) {
			return err
		}
	}
	for _, root := range slices.Compact([]string{s.commonDir, s.gitDir}) {
		if _, err := layout.CollectLocks(ctx, s.fsys, root); err != nil {
			return err
		}
		if err := s.sweep(ctx, root, "refs"); err != nil {
			return err
		}
	}
	return nil
}

// cachePeel returns peel with a memory of its answers.
func cachePeel(peel PeelFunc) PeelFunc {
	if peel == nil {
		return nil
	}
	known := map[object.ID]object.ID{}
	return func(ctx context.Context, id object.ID) (peeled object.ID, err error) {
		if peeled, ok := known[id]; ok {
			return peeled, nil
		}
		if peeled, err = peel(ctx, id); err == nil {
			known[id] = peeled
		}
		return peeled, err
	}
}

// pendingChanges returns the changes that bring packed-refs up to date.
func (s *Files) pendingChanges(ctx context.Context, peel PeelFunc) (changes []Ref, err error) {
	for ref, err := range s.List(ctx, "") {
		if err != nil && (ref.Name == "" || !errors.Is(err, object.ErrCorrupt)) {
			return nil, err
		}
		if ref.ID.IsZero() || !ref.Peeled.IsZero() || layout.PerWorkTree(ref.Name) {
			continue // A ref with a Peeled is packed already.
		}
		if peel != nil {
			ref.Peeled, err = peel(ctx, ref.ID)
			if errors.Is(err, object.ErrNotFound) {
				continue
			}
			if err != nil {
				return nil, err
			}
		}
		changes = append(changes, ref)
	}
	return changes, nil
}

func (s *Files) pack(ctx context.Context, peel PeelFunc) ([]Ref, error) {
	lock, err := lockfile.Acquire(ctx, s.fsys, s.packedPath, s.wait)
	if err != nil {
		return nil, err
	}
	defer lock.Release()
	changes, err := s.pendingChanges(ctx, peel)
	if err != nil {
		return nil, err
	}
	v, err := s.packed.Current()
	if err != nil {
		return nil, err
	}
	defer v.Release()
	// The file may claim that all its refs are peeled. A ref that is not among the
	// changes is peeled already, or has no object to peel, or is overridden by a
	// loose file, which is removed only when packed-refs is rewritten again.
	return changes, lockfile.Replace(s.fsys, s.packedPath, func(w io.Writer) error { return v.Value.write(w, changes, peeledAll) })
}

// prune removes a loose file that says what packed-refs says. It needs no sync:
// whoever next changes the ref syncs its directory.
func (s *Files) prune(ctx context.Context, name string, spelling *spelling) error {
	if _, found, err := s.readSpelled(name, spelling); !found {
		return err
	}
	lock, err := lockfile.Acquire(ctx, s.fsys, s.path(name), 0)
	if noFile(err) {
		return nil
	}
	if err != nil {
		return err
	}
	defer lock.Release()
	loose, found, err := s.readLoose(name)
	if !found || err != nil {
		return ignoreBroken(err)
	}
	v, err := s.packed.Current()
	if err != nil {
		return err
	}
	defer v.Release()
	if ref, err := v.Value.get(name); err != nil || ref.ID != loose.ID {
		return ignoreBroken(err)
	}
	return s.fsys.Remove(s.path(name))
}

// sweep removes the litter and the empty directories at and below dir.
func (s *Files) sweep(ctx context.Context, root, dir string) error {
	entries, err := layout.CollectLocks(ctx, s.fsys, filepath.Join(root, dir))
	if err != nil {
		return err
	}
	for _, e := range entries {
		if e.IsDir() {
			if err := s.sweep(ctx, root, dir+"/"+e.Name()); err != nil {
				return err
			}
		}
	}
	if prunable(dir) {
		_ = removeDir(s.fsys, filepath.Join(root, dir))
	}
	return nil
}
