package pack

import (
	"bytes"
	"context"
	"io"
	"runtime"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

const (
	// maxHeld bounds the bases that one goroutine of a walk keeps in memory.
	// Any more go to temporary files.
	maxHeld = 2 * maxInMemory

	// objectsPerWorker is how many objects make another goroutine worthwhile.
	objectsPerWorker = 64
)

// walk rebuilds every object of a forest. It goes depth first and keeps each base
// until its deltas are done, so every entry is inflated only once.
type walk struct {
	*forest
	format object.Format
	file   io.ReaderAt
	temp   tempDir

	// load fills in the entry of a node. It may use x.raw.
	load func(x *expander, node int32, e *entry) error

	// admit, if set, may refuse an object before it is rebuilt.
	admit func(*rebuilt) error

	// visit is called with each object. If visitAddsChildren is set, it may add
	// deltas below that object in the forest.
	visit             func(*rebuilt) error
	visitAddsChildren bool
}

// rebuilt is an object during a walk. It is valid until visit returns.
type rebuilt struct {
	node, baseNode int32
	typ            object.Type
	size           int64
	depth          int
	data, base     []byte    // Nil if not in memory.
	stream         io.Reader // Set instead of data.
	hasher         *object.Hasher
}

// id hashes the object, which uses up its stream.
func (r *rebuilt) id() (object.ID, error) {
	r.hasher.Reset(r.typ, r.size)
	if r.stream == nil {
		_, _ = r.hasher.Write(r.data)
		return r.hasher.Sum()
	}
	if _, err := copyLarge(r.hasher, r.stream); err != nil {
		return object.ID{}, err
	}
	return r.hasher.Sum()
}

// run walks the trees of some roots, sharing them among the cores.
func (w *walk) run(ctx context.Context, roots []int32) error {
	var taken atomic.Int64
	work := func(ctx context.Context) (err error) {
		defer vfs.Guard().Recover(&err, "pack")
		k := walker{walk: w, x: getExpander()}
		k.current.hasher = w.format.NewHasher(object.TypeBlob, 0)
		defer k.close()
		for i := taken.Add(1); i <= int64(len(roots)) && err == nil; i = taken.Add(1) {
			err = k.walkTree(ctx, roots[i-1])
		}
		return err
	}
	workers := min(runtime.GOMAXPROCS(0), len(roots), w.size/objectsPerWorker)
	if workers <= 1 {
		return work(ctx)
	}
	g, ctx := errgroup.WithContext(ctx)
	for range workers {
		g.Go(func() error { return work(ctx) })
	}
	return g.Wait()
}

// walker is one goroutine of a walk.
type walker struct {
	*walk
	x       *expander
	entry   entry
	current rebuilt
	stack   []frame
	held    int      // The capacity of the stack's buffers.
	free    [][]byte // Buffers to use again while they are still in the CPU's cache.
}

// frame is a base with children still to be visited.
type frame struct {
	content
	node, next int32 // The base, and its next child to be visited.
	depth      int
}

// walkTree rebuilds and visits a root and all that is built on it.
func (k *walker) walkTree(ctx context.Context, root int32) error {
	k.stack = append(k.stack, frame{node: none, next: root, depth: -1})
	for len(k.stack) > 0 {
		if err := ctx.Err(); err != nil {
			return err
		}
		top := &k.stack[len(k.stack)-1]
		node := top.next
		k.current.node, k.current.baseNode, k.current.depth, k.current.base = node, top.node, top.depth+1, top.data
		c, err := k.rebuild(ctx, top.content)
		if err == nil {
			err = k.visit(&k.current)
		}
		if err != nil {
			c.close()
			return err
		}
		top.next = k.sibling[node]
		if top.next == none {
			k.pop()
		}
		if k.child[node] == none {
			k.recycle(c)
			continue
		}
		if err := k.push(frame{c, node, k.child[node], k.current.depth}); err != nil {
			return err
		}
	}
	return nil
}

// rebuild completes k.current. It returns no content for a large object that
// nothing will need again.
func (k *walker) rebuild(ctx context.Context, base content) (c content, err error) {
	e, current := &k.entry, &k.current
	if err := k.load(k.x, current.node, e); err != nil {
		return c, err
	}
	defer func() {
		if err != nil {
			err = atOffset(e.offset, err)
		}
	}()
	if !e.isDelta() {
		current.typ = e.kind
	}
	var buildable bool
	current.size, buildable, err = k.x.measure(k.file, e, base)
	if err != nil {
		return c, err
	}
	if k.admit != nil {
		if err := k.admit(current); err != nil {
			return c, err
		}
	}
	current.data, current.stream = nil, nil
	if buildable {
		current.data, err = k.x.build(k.buffer(current.size), k.file, e, base)
		return content{data: current.data}, err
	}
	r, err := e.stream(ctx, k.file, base)
	if err != nil {
		return c, err
	}
	switch {
	case current.size <= maxInMemory:
		current.data, err = readAll(k.buffer(current.size), r, current.size)
		return content{data: current.data}, err
	case k.child[current.node] == none && !k.visitAddsChildren:
		current.stream = r
		return c, nil
	default:
		c, err = k.temp.spill(r)
		current.stream = cancelable{ctx, io.NewSectionReader(c.spill, 0, current.size)}
		return c, err
	}
}

// push keeps a base for its children. Beyond maxHeld, it goes to a temporary file.
func (k *walker) push(f frame) (err error) {
	if k.held+cap(f.data) > maxHeld {
		inMemory := f.content
		if f.content, err = k.temp.spill(bytes.NewReader(f.data)); err != nil {
			return err
		}
		k.recycle(inMemory)
	}
	k.held += cap(f.data)
	k.stack = append(k.stack, f)
	return nil
}

func (k *walker) pop() {
	top := &k.stack[len(k.stack)-1]
	k.held -= cap(top.data)
	k.recycle(top.content)
	*top, k.stack = frame{}, k.stack[:len(k.stack)-1]
}

// buffer returns room for size bytes.
func (k *walker) buffer(size int64) (b []byte) {
	if n := len(k.free) - 1; n >= 0 {
		b, k.free[n], k.free = k.free[n], nil, k.free[:n]
	}
	if b == nil || int64(cap(b)) < size {
		b = make([]byte, min(size+size/4, maxInMemory))
	}
	return b
}

// recycle closes c and keeps its buffer for reuse: two of any size, or sixteen small ones.
func (k *walker) recycle(c content) {
	c.close()
	if c.data != nil && (len(k.free) < 2 || len(k.free) < 16 && cap(c.data) <= maxIdleBuffer) {
		k.free = append(k.free, c.data)
	}
}

func (k *walker) close() {
	for _, f := range k.stack {
		f.close()
	}
	k.x.put()
}
