package refs

import (
	"context"
	"iter"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// Memory is a [Store] that keeps nothing past the process. Readers see each
// transaction whole. A transaction takes time in proportion to all the refs.
type Memory struct {
	writer chan struct{}         // A mutex that a context can stop waiting for.
	refs   atomic.Pointer[[]Ref] // Sorted, and never changed.
}

// NewMemory returns an empty store.
func NewMemory() *Memory {
	m := &Memory{writer: make(chan struct{}, 1)}
	m.refs.Store(new([]Ref))
	return m
}

func findRef(sorted []Ref, name string) (int, bool) {
	return slices.BinarySearchFunc(sorted, name, func(r Ref, name string) int { return strings.Compare(r.Name, name) })
}

// Get implements [Reader].
func (m *Memory) Get(ctx context.Context, name string) (Ref, error) {
	if err := ctx.Err(); err != nil {
		return Ref{}, err
	}
	all := *m.refs.Load()
	if i, ok := findRef(all, name); ok {
		return all[i], nil
	}
	return Ref{}, notFound(name)
}

// List implements [Reader].
func (m *Memory) List(ctx context.Context, prefix string) iter.Seq2[Ref, error] {
	prefix, ok := layout.ListPrefix(prefix)
	return func(yield func(Ref, error) bool) {
		if err := ctx.Err(); err != nil {
			yield(Ref{}, err)
			return
		}
		all := *m.refs.Load()
		start, _ := findRef(all, prefix)
		for _, ref := range all[start:] {
			if !ok || !strings.HasPrefix(ref.Name, prefix) || !yield(ref, nil) {
				return
			}
		}
	}
}

// Apply implements [Store].
func (m *Memory) Apply(ctx context.Context, tx Transaction) error {
	updates, err := Validate(tx.Updates)
	if err != nil {
		return err
	}
	select {
	case m.writer <- struct{}{}:
		defer func() { <-m.writer }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if _, err := Compare(ctx, m, updates); err != nil {
		return err
	}
	if tx.Prepared != nil {
		if err := tx.Prepared(ctx); err != nil {
			return err
		}
	}
	rest := *m.refs.Load()
	next := make([]Ref, 0, len(rest)+len(updates))
	for _, u := range updates {
		i, found := findRef(rest, u.Name)
		next, rest = append(next, rest[:i]...), rest[i:]
		if found && !u.Verify {
			rest = rest[1:]
		}
		if ref, ok := u.Ref(); ok {
			next = append(next, ref)
		}
	}
	next = append(next, rest...)
	m.refs.Store(&next)
	return nil
}
