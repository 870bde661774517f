package reach

import (
	"encoding/binary"
	"fmt"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// treeReader is one of the workers that read a level. It reads and scans a tree
// without the walk's lock, and then records all its entries under the lock at once.
type treeReader struct {
	*treeWalk
	last     queuedTree    // The tree that this worker read last,
	lastData []byte        // and its content.
	entries  []entry       // Those of the present tree that may be new to the walk.
	recent   []recentEntry // Entries met lately, each in the slot that its id's first bytes choose.
}

type recentEntry struct {
	id  object.ID
	typ object.Type
}

// repeats reports whether an entry is among the recent ones, and makes it one.
// Neighbouring trees are often from different branches. They then differ in many
// entries that the walk has met before, and this test is far cheaper than looking
// each of those up in a pack index.
func (r *treeReader) repeats(e recentEntry) bool {
	if r.recent == nil {
		return false
	}
	slot := &r.recent[binary.LittleEndian.Uint16(e.id.Bytes())%recentSlots]
	if *slot == e {
		return true
	}
	*slot = e
	return false
}

// readAll reads batches of trees until the level is done, or a worker has failed.
func (r *treeReader) readAll() (err error) {
	defer vfs.Guard().Recover(&err, mappedFiles)
	for batch := r.takeBatch(); len(batch) > 0; batch = r.takeBatch() {
		for _, tree := range batch {
			if err := r.readTree(tree); err != nil && !r.isHarmlessAbsence(err, r.how) {
				return err
			}
		}
	}
	return nil
}

func (r *treeReader) takeBatch() (batch []queuedTree) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		n := min(len(r.todo), batchSize)
		batch, r.todo = r.todo[:n], r.todo[n:]
	}
	return batch
}

func (r *treeReader) readTree(tree queuedTree) (err error) {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	var data []byte
	id, patterns := r.idAndScope(tree)
	if n := int(tree.n); n < r.firstUnpacked() {
		data, err = r.readPacked(n, object.TypeTree)
	} else {
		data, err = r.readUnpacked(id, object.TypeTree, r.how)
	}
	if err != nil {
		return err
	}

	// If the last tree was at the same path, the entries that the two share have
	// been handled, and the scan passes over them.
	if tree.hint != r.last.hint || tree.scope != r.last.scope {
		r.lastData = nil
	}
	scan := object.ScanTreeChanges(r.Format, data, r.lastData)
	r.last, r.lastData = tree, data
	r.entries = r.entries[:0]
	for scan.Next() {
		e := entry{typ: scan.Mode().Type()}
		if patterns != nil {
			if err := r.budget.Match(patterns.cost(scan.Name(), e.typ == object.TypeTree)); err != nil {
				return fmt.Errorf("sparse filter: %w", err)
			}
		}
		switch {
		case e.typ == object.TypeTree:
			e.scope = patterns.enter(scan.Name())
		case e.typ != object.TypeBlob || r.noBlobs || !patterns.wants(scan.Name()):
			continue // A submodule, or a blob that is not wanted.
		}
		e.id = scan.ID()
		if r.repeats(recentEntry{e.id, e.typ}) {
			continue
		}
		e.path = tree.join(scan.Name())
		e.n, e.packed = r.packedNumber(e.id)
		r.entries = append(r.entries, e)
	}
	if err := scan.Err(); err != nil {
		return fmt.Errorf("tree %s: %w", id, err)
	}
	r.recordEntries()
	return nil
}

// idAndScope returns a tree's id, and the sparse patterns that apply inside it, if
// any. It needs the lock, because other workers extend the tables that it reads.
func (r *treeReader) idAndScope(tree queuedTree) (id object.ID, patterns scope) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sparse != nil {
		patterns = r.sparse.list[tree.scope]
	}
	return r.id(int(tree.n)), patterns
}

func (r *treeReader) recordEntries() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.work.Trees++
	r.work.Entries += len(r.entries)
	for i := range r.entries {
		e := &r.entries[i]
		if !e.packed {
			e.n = r.numberUnpacked(e.id)
		}
		r.record(e.n, e, true)
	}
}
