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
	batchSize   = 128 // How many trees a worker takes at once.
	maxWorkers  = 8
	recentSlots = 1 << 13 // The size of each worker's table of recent entries.

	// Sparse patterns can make a walk read one tree under several paths. A walk
	// fails if it reads each tree more often than this, on average. No real set of
	// patterns needs that many.
	maxRereads = 64
)

var errSparseCost = errors.New("sparse filter: the patterns tell apart too many paths to the same trees")

// Values for Source.MaxTreeDepth: git's limit, and no limit.
const (
	DefaultTreeDepth = 2048
	AnyTreeDepth     = math.MaxInt32 - 1
)

// TooDeep returns the error for a tree that lies past the limit.
func TooDeep(tree object.ID, limit int) error {
	return fmt.Errorf("tree %s is nested deeper than the limit MaxTreeDepth or core.maxTreeDepth (%d)", tree, limit)
}

// path stands for the path at which an object was found, by two hashes of it. The
// tree of a commit is at the zero path.
type path struct {
	hint pack.Hint       // For choosing deltas.
	name bitmap.NameHash // For a bitmap file, which stores git's own hash.
}

func (p path) join(name []byte) path {
	if p != (path{}) {
		p.name = p.name.Append([]byte{'/'})
	}
	return path{pack.NameHint(p.hint, name), p.name.Append(name)}
}

// queuedTree is a tree that is waiting to be read.
type queuedTree struct {
	path
	n     uint32
	scope uint32 // With sparse patterns: the index of its scope in treeWalk.sparse.
}

// treeWalk finds all that some trees hold. It reads one level of depth at a time,
// with several workers. That way it meets each object first at its least depth, so
// even a filter by depth never has to look at an object twice.
//
// It also lets a level be sorted by path and then by place in the pack. Each
// tree then follows the ones that it is a delta against, which are still
// cached, and only the entries that differ from the last tree's are looked up.
type treeWalk struct {
	*space
	how     need
	levels  int                 // If positive, how many levels are wanted. The roots are the first.
	noBlobs bool                // Blobs are passed over, and not even looked up.
	sparse  *scopes             // Set if sparse patterns choose the blobs.
	budget  *patterncost.Budget // Limits the work of matching those patterns.

	// skip, if set, tells what to leave out together with all below it.
	skip func(n int) bool
	// visit, if set, is called once for each object, and never concurrently.
	visit func(n int, t object.Type, at path)

	mu            sync.Mutex // Guards the space, and the fields below.
	seen          bitmap.Set
	blobs         bitmap.Set             // Those of seen that were named as blobs.
	trees         int                    // How many of seen are trees.
	queuedInScope map[[2]uint32]struct{} // With sparse: each pair of a tree and a scope that was queued.
	todo          []queuedTree           // The rest of this level.
	next          []queuedTree           // The next level.
	err           error                  // Set by a failure, which stops all workers.
}

// run walks from roots, which are the trees of commits, and from tipTrees, which
// were asked for by id. As in git, the entries of a tip tree count as lying at the
// depth of a root. So the tip trees are read in a level of their own, first.
func (w *treeWalk) run(roots []uint32, tipTrees []int) error {
	for _, n := range tipTrees {
		w.record(n, &entry{typ: object.TypeTree}, false)
	}
	if err := w.readLevel(); err != nil {
		return err
	}
	w.next = slices.Grow(w.next, len(roots))
	for _, n := range roots {
		w.record(int(n), &entry{typ: object.TypeTree}, true)
	}
	for depth := 1; len(w.next) > 0 && depth != w.levels; depth++ {
		if depth > w.MaxTreeDepth+1 {
			return TooDeep(w.id(int(w.next[0].n)), w.MaxTreeDepth)
		}
		if err := w.readLevel(); err != nil {
			return err
		}
	}
	w.next = nil
	return w.err
}

// readLevel reads the trees in w.next, and leaves their subtrees there.
func (w *treeWalk) readLevel() error {
	w.todo, w.next = w.next, nil
	slices.SortFunc(w.todo, func(a, b queuedTree) int {
		if a.hint != b.hint {
			return cmp.Compare(a.hint, b.hint)
		}
		return cmp.Compare(a.n, b.n)
	})
	batches := len(w.todo) / batchSize
	work := func() {
		r := &treeReader{treeWalk: w}
		if batches > 0 && w.sparse == nil {
			r.recent = make([]recentEntry, recentSlots)
		}
		err := r.readAll()
		w.mu.Lock()
		defer w.mu.Unlock()
		w.err = cmp.Or(w.err, err)
	}
	// This goroutine is one of the workers, so a small level starts no other.
	var others sync.WaitGroup
	for range min(batches, runtime.GOMAXPROCS(0), maxWorkers) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
	return w.err
}

// entry is a tree's entry. A worker fills it in as far as it can without the lock.
type entry struct {
	id     object.ID
	typ    object.Type
	packed bool
	n      int // If not packed, this is set only once the lock is held.
	path   path
	scope  scope
}

// record visits an object that is new to the walk, and queues it for the next level
// if it is a tree. While workers run, the caller holds w.mu.
func (w *treeWalk) record(n int, e *entry, maySkip bool) {
	isTree := e.typ == object.TypeTree
	if isTree && w.blobs.Has(n) { // It counts as seen, and passing over it would lose all that it holds.
		w.err = fmt.Errorf("%w: object %s is named both as a blob and as a tree", object.ErrCorrupt, w.id(n))
	}
	// Under another path, sparse patterns may choose other blobs from the same tree.
	mayReread := isTree && w.sparse != nil
	if w.seen.Has(n) && !mayReread {
		return
	}
	if maySkip && w.skip != nil && w.skip(n) {
		return
	}
	isNew := w.seen.Add(n)
	if isNew && w.visit != nil {
		w.visit(n, e.typ, e.path)
	}
	if !isTree {
		w.blobs.Add(n)
		return
	}
	if isNew {
		w.trees++
	}
	tree := queuedTree{path: e.path, n: uint32(n)}
	if mayReread {
		w.queueOncePerScope(tree, e.scope)
		return
	}
	w.next = append(w.next, tree)
}

// queueOncePerScope queues a tree unless it has been queued with an equal scope. A
// nil scope is that of the top directory.
func (w *treeWalk) queueOncePerScope(tree queuedTree, in scope) {
	if in != nil {
		tree.scope = w.sparse.number(in)
	}
	key := [2]uint32{tree.n, tree.scope}
	if _, queued := w.queuedInScope[key]; queued {
		return
	}
	w.queuedInScope[key] = struct{}{}
	if len(w.queuedInScope) > maxRereads*(w.trees+1000) {
		w.err = errSparseCost
	}
	w.next = append(w.next, tree)
}
