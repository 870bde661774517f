package reftable

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// Apply implements [refs.Store]. Now and then it also merges tables.
func (s *Store) Apply(ctx context.Context, tx refs.Transaction) (err error) {
	if tx.Updates, err = refs.Validate(tx.Updates); err != nil {
		return err
	}
	for _, u := range tx.Updates {
		if err := layout.CheckFormat(s.format, u.Name, u.New, u.Peeled); err != nil {
			return err
		}
	}
	due, err := s.apply(ctx, tx)
	for _, stack := range due {
		// The transaction stands even if this merge fails. The next one tries again.
		_ = stack.compact(ctx, geometricStart, nil)
	}
	return err
}

// apply returns the stacks that are due for compaction.
func (s *Store) apply(ctx context.Context, tx refs.Transaction) (due []*stack, err error) {
	var locked []*lockedStack
	for _, stack := range s.stacks() {
		l, err := stack.lock(ctx)
		if errors.Is(err, refs.ErrLocked) && len(tx.Updates) > 0 {
			return nil, &refs.UpdateError{Name: tx.Updates[0].Name, Err: err}
		}
		if err != nil {
			return nil, err
		}
		defer l.unlock()
		locked = append(locked, l)
	}
	v := &view{format: s.format, shared: locked[0].tables, linked: len(locked) > 1}
	if v.linked {
		v.own = locked[1].tables
	}

	current, err := refs.Compare(ctx, v, tx.Updates)
	if err != nil {
		return nil, err
	}
	entries, err := s.reflog.Entries(ctx, v, tx, current, func(name string) (bool, error) {
		for _, err := range v.log(ctx, name) {
			return err == nil, err
		}
		return false, nil
	})
	if err != nil {
		return nil, err
	}
	tables := make([][]byte, len(locked))
	for i, l := range locked {
		belongs := func(name string) bool { return v.isOwn(name) == (i > 0) }
		if tables[i], err = v.encode(ctx, tx.Updates, entries, belongs, l.nextUpdateIndex()); err != nil {
			return nil, err
		}
	}
	if tx.Prepared != nil {
		if err := tx.Prepared(ctx); err != nil {
			return nil, err
		}
	}

	for i, l := range locked {
		if tables[i] == nil {
			continue
		}
		isDue, err := l.push(context.WithoutCancel(ctx), tables[i])
		if err != nil {
			return nil, err
		}
		if isDue {
			due = append(due, l.stack)
		}
	}
	return due, nil
}

// encode returns a table of the changes to the names that belong in one stack, or
// nil if there are none.
func (v *view) encode(ctx context.Context, updates []refs.Update, entries []refs.LogEntry, belongs func(name string) bool, index uint64) ([]byte, error) {
	var out bytes.Buffer
	var logs []record
	w := newWriter(&out, header{format: v.format, blockSize: blockSize, min: index, max: index})
	changed := false
	for _, u := range updates {
		if u.Verify || !belongs(u.Name) {
			continue
		}
		changed = true
		ref, stores := u.Ref()
		if err := w.add(blockRef, refRecord(ref, index)); err != nil {
			return nil, err
		}
		if stores {
			continue
		}
		for r, err := range v.log(ctx, u.Name) {
			if err != nil {
				return nil, err
			}
			logs = append(logs, record{key: bytes.Clone(r.key), kind: kindDeleted})
		}
	}
	for _, e := range entries {
		if belongs(e.Name) {
			logs = append(logs, logRecord(v.format, e, index))
		}
	}
	if !changed && len(logs) == 0 {
		return nil, nil
	}
	slices.SortFunc(logs, func(a, b record) int { return bytes.Compare(a.key, b.key) })
	for _, r := range logs {
		if err := w.add(blockLog, r); err != nil {
			return nil, err
		}
	}
	err := w.close()
	return out.Bytes(), err
}
