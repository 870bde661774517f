package local

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

// Pack is an open pack as one scan saw it.
type Pack struct {
	*handle
	Own   bool                     // It is the repository's, not an alternate's or an overlay's.
	Files map[string]pack.FileInfo // By extension, such as ".keep".
}

// handle is what the Packs of successive scans share.
type handle struct {
	*pack.Pack
	Home   pack.Store
	serial uint64 // Tells it from a later opening of the same pack.
	refs   atomic.Int64
}

// Has reports whether the pack has a file with the extension, such as ".keep".
func (p *Pack) Has(ext string) bool { return p.Files[ext].Name != "" }

func (s *Store) openPack(ctx context.Context, home pack.Store, name string) (*Pack, error) {
	opened, err := pack.Open(ctx, home, name, s.Format, &pack.Options{Cache: s.Cache, Spare: s.Spare})
	if err != nil {
		return nil, err
	}
	h := &handle{Pack: opened, Home: home, serial: s.opened.Add(1)}
	h.refs.Store(1)
	return &Pack{handle: h}, nil
}

func (h *handle) release() {
	if h.refs.Add(-1) == 0 {
		_ = h.Close() // Nothing was written, so nothing can be lost.
	}
}

func releaseAll(packs []*Pack) {
	for _, p := range packs {
		p.release()
	}
}

// View is a fixed set of open packs, and the loose objects.
type View struct {
	Packs  []*Pack        // In lookup order.
	Loose  []*loose.Store // The repository's own first.
	Base   *View          // In an overlay, the View whose Packs these start with.
	Damage error          // Why some pack is left out. With it, a miss proves nothing.

	store *Store
	refs  atomic.Int64
	dirs  []dir // The repository's own first.
	crowd crowd

	mu   sync.Mutex
	held []*mappings
}

// dir is an objects directory as one scan saw it. Its lists are sorted by name.
type dir struct {
	path  string
	files []pack.FileInfo
	packs []*Pack
}

func newView(s *Store, packs []*Pack) *View {
	for _, p := range packs {
		p.refs.Add(1)
	}
	v := &View{Packs: packs, store: s}
	v.refs.Store(1)
	v.crowd.gather(packs)
	return v
}

// acquire takes a reference, unless the last one is gone.
func (v *View) acquire() bool {
	for n := v.refs.Load(); n > 0; n = v.refs.Load() {
		if v.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

// Release ends the caller's use of the View and its packs.
func (v *View) Release() {
	if v.refs.Add(-1) == 0 {
		releaseAll(v.Packs)
		for _, m := range v.held {
			m.release()
		}
		if v.Base != nil {
			v.Base.Release()
		}
	}
}

// Dirs returns the object directories, the repository's own first.
func (v *View) Dirs() []string {
	paths := make([]string, len(v.dirs))
	for i, d := range v.dirs {
		paths[i] = d.path
	}
	return paths
}

// Format returns the format of the objects.
func (v *View) Format() object.Format { return v.store.Format }

func (v *View) findFrom(first int, id object.ID) (packNo, pos int, ok bool) {
	for i := first; i < len(v.Packs); i++ {
		if pos, ok := v.Packs[i].Index().Find(id); ok {
			return i, pos, true
		}
	}
	return 0, 0, false
}

// TakeTurn waits until a walk of the whole history may start. More of those
// than there are cores would only take more memory, and evict each other's
// bases from the cache.
func (v *View) TakeTurn(ctx context.Context) (done func(), err error) {
	select {
	case v.store.turns <- struct{}{}:
		return func() { <-v.store.turns }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
