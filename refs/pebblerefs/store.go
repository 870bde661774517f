package pebblerefs

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// pageSize bounds a list's memory. No iterator stays open while the consumer
// runs, where it would hold up Close and recovery.
const pageSize = 4096

type store struct {
	*DB
	namespace string
	prefix    string // Of its keys.
}

func (s *store) key(name string) []byte { return []byte(s.prefix + name) }

// read runs fn, and returns nil only if all that it saw is durable. It may run
// fn more than once.
func (s *store) read(ctx context.Context, concerns func(*claim) bool, fn func(*pebble.DB) error) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		var commits []*claim
		err := s.db.Read(func(db *pebble.DB) error {
			err := fn(db)
			commits = s.claims.committing(s.namespace, concerns)
			return err
		})
		if err != nil {
			return err
		}
		durable, err := awaitCommits(ctx, commits)
		if durable || err != nil {
			return err
		}
	}
}

func (s *store) Get(ctx context.Context, name string) (refs.Ref, error) {
	var result listed
	err := s.read(ctx, func(c *claim) bool { return c.has(name) }, func(db *pebble.DB) error {
		value, closer, err := db.Get(s.key(name))
		if errors.Is(err, pebble.ErrNotFound) {
			result = listed{err: fmt.Errorf("%s: %w", name, refs.ErrNotFound)}
			return nil
		}
		if err != nil {
			return err
		}
		result.Ref, result.err = decode(name, value)
		return closer.Close()
	})
	if err != nil {
		return refs.Ref{}, fmt.Errorf("read %s: %w", name, err)
	}
	return result.Ref, result.err
}

type listed struct {
	refs.Ref
	err error
}

func (s *store) List(ctx context.Context, prefix string) iter.Seq2[refs.Ref, error] {
	prefix, ok := layout.ListPrefix(prefix)
	return func(yield func(refs.Ref, error) bool) {
		for from := prefix; ok; {
			page, err := s.page(ctx, prefix, from)
			if err != nil {
				yield(refs.Ref{}, fmt.Errorf("list %s: %w", prefix, err))
				return
			}
			for _, l := range page {
				if !yield(l.Ref, l.err) {
					return
				}
			}
			if len(page) < pageSize {
				return
			}
			from = page[pageSize-1].Name + "\x00"
		}
	}
}

func (s *store) page(ctx context.Context, prefix, from string) (page []listed, err error) {
	err = s.read(ctx, func(c *claim) bool { return c.hasPrefix(prefix) }, func(db *pebble.DB) error {
		page = nil
		it, err := db.NewIter(&pebble.IterOptions{LowerBound: s.key(from), UpperBound: prefixEnd(s.key(prefix))})
		if err != nil {
			return err
		}
		for it.First(); it.Valid() && len(page) < pageSize; it.Next() {
			ref, err := decode(string(it.Key()[len(s.prefix):]), it.Value())
			page = append(page, listed{ref, err})
		}
		return it.Close()
	})
	return page, err
}

func (s *store) Apply(ctx context.Context, tx refs.Transaction) error {
	updates, err := refs.Validate(tx.Updates)
	if err != nil {
		return err
	}
	names := make([]string, len(updates))
	for i, u := range updates {
		names[i] = u.Name
		if !u.New.IsZero() {
			if err := layout.CheckFormat(u.New.Format(), u.Name, u.Peeled); err != nil {
				return err
			}
		}
	}
	c, err := s.claims.acquire(ctx, s.namespace, names)
	if err != nil {
		return err
	}
	defer c.release()
	if _, err := refs.Compare(ctx, s, updates); err != nil {
		return err
	}
	if tx.Prepared != nil {
		if err := tx.Prepared(ctx); err != nil {
			return err
		}
	}
	run := s.db.Delete // It works on a full disk.
	if slices.ContainsFunc(updates, storesRef) {
		run = s.db.Write
	}
	return c.commit(run, func(b *pebble.Batch) (err error) {
		for _, u := range updates {
			if ref, stores := u.Ref(); stores {
				err = b.Set(s.key(u.Name), encode(ref), nil)
			} else if !u.Verify {
				err = b.Delete(s.key(u.Name), nil)
			}
			if err != nil {
				break
			}
		}
		return err
	})
}

func storesRef(u refs.Update) bool {
	_, stores := u.Ref()
	return stores
}
