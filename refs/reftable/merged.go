package reftable

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// merged is tables seen as one. The oldest comes first, and for each key the
// newest record counts.
type merged []*table

// anyTableName stands in for the file in an error that any of the tables may cause.
const anyTableName = "reftable"

// get returns a ref, or false if it has none or a tombstone.
func (m merged) get(name string) (ref refs.Ref, found bool, err error) {
	defer vfs.Guard().Recover(&err, anyTableName)
	key := []byte(name)
	c := cursor{record: record{key: make([]byte, 0, 64)}}
	for _, t := range slices.Backward(m) {
		if err := c.seek(t, blockRef, key); err != nil {
			return refs.Ref{}, false, err
		}
		if c.valid && bytes.Equal(c.key, key) {
			return c.ref(t.format), c.kind != kindDeleted, nil
		}
	}
	return refs.Ref{}, false, nil
}

// scan yields the newest record of each key with the prefix, tombstones too, and
// ends at an error. A record is a copy, which lasts until the next.
func (m merged) scan(ctx context.Context, typ byte, prefix string) iter.Seq2[*record, error] {
	return func(yield func(*record, error) bool) {
		s := scanner{prefix: []byte(prefix)}
		err := s.start(m, typ)
		for err == nil && len(s.queue) > 0 {
			if err = ctx.Err(); err == nil {
				err = s.next()
			}
			if err == nil && !yield(&s.record, nil) {
				return
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

type scanner struct {
	record
	prefix []byte
	queue  []*rankedCursor // By key, and then newest first.
}

type rankedCursor struct {
	cursor
	rank int
}

func (s *scanner) start(m merged, typ byte) (err error) {
	defer vfs.Guard().Recover(&err, anyTableName)
	for i, t := range m {
		c := &rankedCursor{rank: i}
		if err := c.seek(t, typ, s.prefix); err != nil {
			return err
		}
		s.queue = slices.Insert(s.queue, 0, c)
		s.requeueFirst()
	}
	return nil
}

// requeueFirst moves the first cursor to its place in the queue, or out of it.
func (s *scanner) requeueFirst() {
	q := s.queue
	if !q[0].valid || !bytes.HasPrefix(q[0].key, s.prefix) {
		s.queue = q[1:]
		return
	}
	for ; len(q) > 1; q = q[1:] {
		if order := bytes.Compare(q[0].key, q[1].key); order < 0 || order == 0 && q[0].rank > q[1].rank {
			return
		}
		q[0], q[1] = q[1], q[0]
	}
}

func (s *scanner) next() (err error) {
	defer vfs.Guard().Recover(&err, anyTableName)
	c := s.queue[0]
	s.record = record{append(s.key[:0], c.key...), c.kind, append(s.value[:0], c.value...), c.number}
	for len(s.queue) > 0 && bytes.Equal(s.queue[0].key, s.key) {
		c := s.queue[0]
		if err := c.next(); err != nil {
			return err
		}
		if c.valid && bytes.Compare(c.key, s.key) <= 0 {
			return c.table.corrupt("record %.200q is out of order", string(c.key))
		}
		s.requeueFirst()
	}
	return nil
}

// mergeOptions says how tables are merged into one.
type mergeOptions struct {
	base bool          // No older table remains, so tombstones have nothing to hide.
	peel refs.PeelFunc // If set, fills in what refs peel to.
}

// write writes one table that can take the place of these.
func (m merged) write(ctx context.Context, out io.Writer, opts mergeOptions) error {
	h := m.header()
	w := newWriter(out, h)
	for _, typ := range [...]byte{blockRef, blockLog} {
		for r, err := range m.scan(ctx, typ, "") {
			if err != nil {
				return err
			}
			if r.kind == kindDeleted && opts.base {
				continue
			}
			if typ == blockRef && r.kind == kindID && opts.peel != nil {
				if r, err = peeled(ctx, h.format, r, opts.peel); err != nil {
					return err
				}
			}
			if err := w.add(typ, *r); err != nil {
				return err
			}
		}
	}
	return w.close()
}

// header returns that of the table that write makes.
func (m merged) header() header {
	h := header{format: m[0].format, blockSize: blockSize, min: m[0].min}
	for _, t := range m {
		h.blockSize, h.min, h.max = max(h.blockSize, t.blockSize), min(h.min, t.min), max(h.max, t.max)
	}
	return h
}

func peeled(ctx context.Context, f object.Format, r *record, peel refs.PeelFunc) (*record, error) {
	ref := r.ref(f)
	id, err := peel(ctx, ref.ID)
	if errors.Is(err, object.ErrNotFound) {
		return r, nil
	}
	if err != nil {
		return nil, fmt.Errorf("peel %s: %w", ref.Name, err)
	}
	ref.Peeled = id
	return new(refRecord(ref, r.number)), nil
}
