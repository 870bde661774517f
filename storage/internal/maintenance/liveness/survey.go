// Package liveness finds out which of a repository's objects are in use, while
// others go on writing to it.
//
// [TakeSurvey] lists the roots, the loose objects and the packs at one moment.
// [Survey.Walk] then finds the live objects, which are those that a ref reaches.
// That is most objects, and bitmaps make the walk fast.
//
// Other objects must stay too, such as those that a reflog or a recent object
// reaches. They are called kept, and [Survey.Keep] finds them by a slower walk.
// That walk tolerates missing objects, and stops wherever it meets a live one.
// An object is in use if it is live or kept.
//
// Before a caller deletes anything, it holds writers off and calls
// [Survey.KeepNew], which keeps whatever has come into use since the survey.
package liveness

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"iter"
	"log/slog"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/repolock"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// Root is an object that the repository holds on to.
type Root struct {
	Name string // The ref's name, or where else the id was found.
	ID   object.ID
	Kind Kind
}

// Kind says how much a Root promises.
type Kind uint8

// The kinds of Root. Only what a Ref reaches is sure to be there.
const (
	Ref   Kind = iota
	Weak       // In a reflog, an index or another work tree.
	Stale      // Like Weak, but git may have pruned it.
)

// Repo is a repository as maintenance sees it.
type Repo struct {
	FS     vfs.FS
	Store  *local.Store
	Notes  pack.Store // Where files about packs go that git does not know.
	Chain  *odb.Chain
	Locks  repolock.Locks
	Logger *slog.Logger

	// Drain catches up with all writers, so that objects can be deleted until reopen
	// is called. If DrainHoldsWriters is set, new writers wait until then. Otherwise
	// a deletion fails if one has come between.
	Drain             func(context.Context) (reopen func(), err error)
	DrainHoldsWriters bool

	// PublishesAtOnce says that the files of one Publish all get the same time.
	PublishesAtOnce bool

	Partial bool // A promisor remote has what is absent.

	// Roots yields every root. An error means that some roots could not be read,
	// and the sequence continues after it.
	Roots   func(context.Context) iter.Seq2[Root, error]
	Shallow func(context.Context) ([]object.ID, error)

	Progress func(stage string, done, total int64)
}

// Stat describes an object in v or an ODB.
func (r *Repo) Stat(ctx context.Context, v *local.View, id object.ID) (object.Info, error) {
	info, err := v.Stat(ctx, id)
	if !errors.Is(err, object.ErrNotFound) {
		return info, err
	}
	found, _, failure := r.Chain.Locate(ctx, []object.ID{id})
	if len(found) > 0 {
		return found[0].Info, nil
	}
	return info, cmp.Or(failure, err)
}

// Bytes returns the content of an object in v or an ODB. It caches nothing.
func (r *Repo) Bytes(ctx context.Context, v *local.View, id object.ID) (object.Type, []byte, error) {
	t, data, err := v.Bytes(ctx, id)
	if !errors.Is(err, object.ErrNotFound) {
		return t, data, err
	}
	obj, err := r.Chain.Peek(ctx, id)
	if err != nil {
		return 0, nil, err
	}
	data, err = local.ReadAll(obj)
	return obj.Type, data, err
}

// Survey is a repository at one moment. It is not safe for concurrent use, and
// the caller of any method holds a vfs.Guard.
type Survey struct {
	*Repo
	Source reach.Source
	View   *local.View
	Loose  map[object.ID]fs.FileInfo // The repository's own.

	Refs       []Root
	Weak       []object.ID
	Unreadable error // Why some roots are unknown.

	// Live is set by Walk.
	Live     *reach.Selection
	orders   []*pack.Order
	unpacked map[object.ID]bool

	kept      map[object.ID]bool // The value says whether the walk reads it. Some may be absent.
	KeptRoots []object.ID        // The trees of the kept commits.
}

// TakeSurvey lists the roots, the loose objects and the packs. Because of that
// order, the survey has all that the roots reach even if another process is
// packing objects. The caller closes the survey.
func TakeSurvey(ctx context.Context, r *Repo) (_ *Survey, err error) {
	s := &Survey{Repo: r, kept: map[object.ID]bool{}, Loose: map[object.ID]fs.FileInfo{}}
	for root, err := range r.Roots(ctx) {
		switch {
		case err != nil:
			s.Unreadable = cmp.Or(s.Unreadable, err)
		case root.Kind == Ref:
			s.Refs = append(s.Refs, root)
		default:
			s.Weak = append(s.Weak, root.ID)
		}
	}
	// A tree that has got in must not stop maintenance, however deep it is.
	s.Source = reach.Source{Format: r.Store.Format, MaxTreeDepth: reach.AnyTreeDepth, Read: r.Chain.Peek}
	s.Source.Stat = func(ctx context.Context, id object.ID) (object.Info, error) { return r.Stat(ctx, s.View, id) }
	if s.Source.Shallow, err = r.Shallow(ctx); err != nil {
		return nil, err
	}
	if err := s.listLoose(ctx); err != nil {
		return nil, err
	}
	if s.View, err = r.Store.Rescan(ctx); err != nil {
		return nil, err
	}
	if err := s.View.Damage; err != nil {
		s.Close()
		return nil, err
	}
	s.Source.View = s.View
	return s, nil
}

func (s *Survey) listLoose(ctx context.Context) error {
	for id, err := range s.Store.Loose.List(ctx, "") {
		if err != nil {
			return err
		}
		info, err := s.FS.Stat(s.Store.Loose.Path(id))
		if err != nil && !vfs.Absent(err) {
			return err
		}
		if err == nil && info.Size() > 0 {
			s.Loose[id] = info
		}
	}
	return nil
}

// Close lets go of the packs.
func (s *Survey) Close() { s.View.Release() }

// Tips returns the values of the refs.
func (s *Survey) Tips() []object.ID {
	ids := make([]object.ID, len(s.Refs))
	for i, ref := range s.Refs {
		ids[i] = ref.ID
	}
	return ids
}

// Walk finds the live objects. It fails if a commit or tree is missing, unless
// the repository is partial.
func (s *Survey) Walk(ctx context.Context) (err error) {
	s.Progress("Enumerating objects", 0, 0)
	s.orders = make([]*pack.Order, len(s.View.Packs))
	for i, p := range s.View.Packs {
		// A damaged id would make its object look unused.
		if err := p.Index().Verify(); err != nil {
			return err
		}
		if s.orders[i], err = p.Order(); err != nil {
			return err
		}
	}
	if s.Live, err = reach.Reachable(ctx, s.Source, s.Tips(), s.Partial); err != nil {
		return err
	}
	s.unpacked = make(map[object.ID]bool, len(s.Live.Unpacked))
	for _, o := range s.Live.Unpacked {
		s.unpacked[o.ID] = true
	}
	n := int64(s.LiveCount())
	s.Progress("Enumerating objects", n, n)
	return nil
}

// LiveCount returns the number of live objects, wherever they are.
func (s *Survey) LiveCount() int {
	n := len(s.Live.Unpacked)
	for _, ranks := range s.Live.Packed {
		n += ranks.Count()
	}
	return n
}

// IsLive reports whether a ref reaches an object.
func (s *Survey) IsLive(id object.ID) bool {
	if n, pos, ok := s.View.Find(id); ok {
		return s.Live.Packed[n].Has(s.orders[n].Rank(pos))
	}
	return s.unpacked[id]
}

// Dead yields the position and id of each object in the View's nth pack that is
// not live.
func (s *Survey) Dead(n int) iter.Seq2[int, object.ID] {
	return func(yield func(int, object.ID) bool) {
		index, live := s.View.Packs[n].Index(), s.Live.Packed[n]
		for rank := range index.Len() {
			if live.Has(rank) {
				continue
			}
			pos := s.orders[n].Pos(rank)
			if id := index.ID(pos); !s.IsLive(id) && !yield(pos, id) {
				return
			}
		}
	}
}

// Removable reports whether an object is loose or in a pack that may be rewritten.
func (s *Survey) Removable(id object.ID) bool {
	return s.Loose[id] != nil || slices.ContainsFunc(s.View.Packs, func(p *local.Pack) bool {
		_, ok := p.Index().Find(id)
		return ok && p.Own && !p.Has(".keep")
	})
}
