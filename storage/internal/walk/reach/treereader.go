package reach

import (
	"encoding/binary"
	"fmt"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// treeReader is one of the goroutines that read a level.
type treeReader struct {
	*treeWalk
	last     node
	lastData []byte
	entries  []entry
	recent   []recentEntry // Claimed lately, each in the slot that its first bytes choose.
}

type recentEntry struct {
	id  object.ID
	typ object.Type
}

// repeats reports whether an entry is among the recent ones, and makes it one.
// Neighbouring trees are often from different branches, and then differ in
// many entries that are no news. This is far cheaper than an index lookup.
func (r *treeReader) repeats(e recentEntry) bool {
	if r.recent == nil {
		return false
	}
	slot := &r.recent[binary.LittleEndian.Uint16(e.id.Bytes())%recentIDs]
	if *slot == e {
		return true
	}
	*slot = e
	return false
}

func (r *treeReader) readAll() (err error) {
	defer vfs.Guard().Recover(&err, mapped)
	for batch := r.take(); len(batch) > 0; batch = r.take() {
		for _, tree := range batch {
			if err := r.readTree(tree); err != nil && !r.tolerable(err, r.how) {
				return err
			}
		}
	}
	return nil
}

func (r *treeReader) take() (batch []node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		n := min(len(r.todo), batchSize)
		batch, r.todo = r.todo[:n], r.todo[n:]
	}
	return batch
}

func (r *treeReader) readTree(tree node) (err error) {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	var data []byte
	id, in := r.describe(tree)
	if n := int(tree.n); n < r.firstUnpacked() {
		data, err = r.readPacked(n, object.TypeTree)
	} else {
		data, err = r.readUnpacked(id, object.TypeTree, r.how)
	}
	if err != nil {
		return err
	}
	if tree.hint != r.last.hint || tree.scope != r.last.scope {
		r.lastData = nil
	}
	scan := object.ScanTreeChanges(r.Format, data, r.lastData)
	r.last, r.lastData, r.entries = tree, data, r.entries[:0]
	for scan.Next() {
		e := entry{typ: scan.Mode().Type()}
		if in != nil {
			if err := r.budget.Match(in.cost(scan.Name(), e.typ == object.TypeTree)); err != nil {
				return fmt.Errorf("sparse filter: %w", err)
			}
		}
		switch {
		case e.typ == object.TypeTree:
			e.scope = in.enter(scan.Name())
		case e.typ != object.TypeBlob || r.noBlobs || !in.wants(scan.Name()):
			continue
		}
		if e.id = scan.ID(); r.repeats(recentEntry{e.id, e.typ}) {
			continue
		}
		e.path = tree.join(scan.Name())
		e.n, e.packed = r.packed(e.id)
		r.entries = append(r.entries, e)
	}
	if err := scan.Err(); err != nil {
		return fmt.Errorf("tree %s: %w", id, err)
	}
	r.claimEntries()
	return nil
}

func (r *treeReader) describe(tree node) (id object.ID, in scope) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sparse != nil {
		in = r.sparse.list[tree.scope]
	}
	return r.id(int(tree.n)), in
}

func (r *treeReader) claimEntries() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.work.Trees++
	r.work.Entries += len(r.entries)
	for i := range r.entries {
		e := &r.entries[i]
		if !e.packed {
			e.n = r.numberUnpacked(e.id)
		}
		r.claim(e.n, e, true)
	}
}
