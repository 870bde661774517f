package reach

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/odb/patterncost"
)

const (
	batchSize  = 128 // How many trees a worker takes at once.
	maxWorkers = 8
	recentIDs  = 1 << 13

	// Sparse patterns can make a walk read one tree under several paths. This
	// many times per tree, on average, is more than any real set of them needs.
	maxRereads = 64
)

var errSparseCost = errors.New("sparse filter: the patterns tell apart too many paths to the same trees")

// Limits on nested trees: git's, and none.
const (
	DefaultTreeDepth = 2048
	AnyTreeDepth     = math.MaxInt32 - 1
)

// TooDeep returns the error for a tree that lies past the limit.
func TooDeep(tree object.ID, limit int) error {
	return fmt.Errorf("tree %s is nested deeper than the limit MaxTreeDepth or core.maxTreeDepth (%d)", tree, limit)
}

// path stands for the path at which an object was found. That of a commit's
// tree is the zero path.
type path struct {
	hint pack.Hint
	name bitmap.NameHash
}

func (p path) join(name []byte) path {
	if p != (path{}) {
		p.name = p.name.Append([]byte{'/'})
	}
	return path{pack.NameHint(p.hint, name), p.name.Append(name)}
}

// node is a tree that is waiting to be read.
type node struct {
	path
	n     uint32
	scope uint32
}

// treeWalk finds all that some trees hold, a level of depth at a time. That
// meets each object first at its least depth, so it need not be met again.
//
// It also lets a level be sorted by path and then by place in the pack. Each
// tree then follows the ones that it is a delta against, which are still
// cached, and only the entries that differ from the last tree's are looked up.
type treeWalk struct {
	*space
	how     need
	levels  int  // If positive, how many are wanted, counting the roots.
	noBlobs bool // They are not looked up.
	sparse  *scopes
	budget  *patterncost.Budget // For sparse.

	// skip, if set, tells what to leave out together with all below it.
	skip func(n int) bool
	// visit, if set, is called once for each object, and never concurrently.
	visit func(n int, t object.Type, at path)

	mu     sync.Mutex // Guards the space and the rest.
	seen   bitmap.Set
	blobs  bitmap.Set
	scoped map[[2]uint32]struct{} // With sparse: each tree and scope that was queued.
	trees  int                    // How many are seen.
	todo   []node                 // The rest of this level.
	next   []node
	err    error
}

// run walks from the roots of commits, and from loose trees. As in git, the
// entries of a loose tree count as lying at the depth of a root.
func (w *treeWalk) run(roots []uint32, loose []int) error {
	for _, n := range loose {
		w.claim(n, &entry{typ: object.TypeTree}, false)
	}
	if err := w.level(); err != nil {
		return err
	}
	w.next = slices.Grow(w.next, len(roots))
	for _, n := range roots {
		w.claim(int(n), &entry{typ: object.TypeTree}, true)
	}
	for depth := 1; len(w.next) > 0 && depth != w.levels; depth++ {
		if depth > w.MaxTreeDepth+1 {
			return TooDeep(w.id(int(w.next[0].n)), w.MaxTreeDepth)
		}
		if err := w.level(); err != nil {
			return err
		}
	}
	w.next = nil
	return w.err
}

// level reads the trees in w.next, and leaves there those that they hold.
func (w *treeWalk) level() error {
	w.todo, w.next = w.next, nil
	slices.SortFunc(w.todo, func(a, b node) int {
		if a.hint != b.hint {
			return cmp.Compare(a.hint, b.hint)
		}
		return cmp.Compare(a.n, b.n)
	})
	batches := len(w.todo) / batchSize
	drain := func() {
		r := &treeReader{treeWalk: w}
		if batches > 0 && w.sparse == nil {
			r.recent = make([]recentEntry, recentIDs)
		}
		err := r.readAll()
		w.mu.Lock()
		defer w.mu.Unlock()
		w.err = cmp.Or(w.err, err)
	}
	var others sync.WaitGroup
	for range min(batches, runtime.GOMAXPROCS(0), maxWorkers) - 1 {
		others.Go(drain)
	}
	drain()
	others.Wait()
	return w.err
}

// entry is a tree's entry, made ready without the lock.
type entry struct {
	id     object.ID
	typ    object.Type
	packed bool
	n      int // If packed.
	path   path
	scope  scope
}

// claim records an object, unless it is not news.
func (w *treeWalk) claim(n int, e *entry, maySkip bool) {
	if e.typ == object.TypeTree && w.blobs.Has(n) { // Passing over it would lose all that it holds.
		w.err = fmt.Errorf("%w: object %s is named both as a blob and as a tree", object.ErrCorrupt, w.id(n))
	}
	again := w.sparse != nil && e.typ == object.TypeTree
	if w.seen.Has(n) && !again || maySkip && w.skip != nil && w.skip(n) {
		return
	}
	first := w.seen.Add(n)
	if first && w.visit != nil {
		w.visit(n, e.typ, e.path)
	}
	if e.typ != object.TypeTree {
		w.blobs.Add(n)
		return
	}
	tree := node{path: e.path, n: uint32(n)}
	if first {
		w.trees++
	}
	if again {
		if e.scope != nil {
			tree.scope = w.sparse.number(e.scope)
		}
		key := [2]uint32{tree.n, tree.scope}
		if _, done := w.scoped[key]; done {
			return
		}
		if w.scoped[key] = struct{}{}; len(w.scoped) > maxRereads*(w.trees+1000) {
			w.err = errSparseCost
		}
	}
	w.next = append(w.next, tree)
}
