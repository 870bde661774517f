package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"time"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/storage"
)

const (
	unnamedLife = 7 * 24 * time.Hour // How long an import may take.
	namesAtOnce = 1000
)

// New makes a repository without refs. It is swept unless it gets a name.
func (s *Store) New(ctx context.Context, config []byte) (*Repo, error) {
	var id ID
	_, _ = rand.Read(id[:]) // It cannot fail.
	err := s.db.Do(ctx, nil, `
		INSERT INTO gitkeel_repos (id, config, stamps, expires) VALUES ($1, $2, ARRAY[$3::bigint], now() + $4::interval)
		ON CONFLICT (id) DO NOTHING`, id, config, randomNumber(), unnamedLife)
	if err != nil {
		return nil, err
	}
	r := s.newRepo(&snapshot{id: id})
	if _, err := r.refresh(ctx); err != nil {
		return nil, err
	}
	return r, nil
}

// Rename changes the repository's name. For a new repository, from is empty. If the
// new name is taken, the error matches [fs.ErrExist].
func (r *Repo) Rename(ctx context.Context, from, to string) error {
	err := r.changeName(ctx, from, "UPDATE gitkeel_repos SET name = $2, expires = NULL WHERE id = $1", r.ID, []byte(to))
	if errors.Is(err, db.ErrDuplicate) {
		return fmt.Errorf("%q: %w", to, fs.ErrExist)
	}
	return err
}

// Delete frees the repository's name, and leaves the rest to a sweep.
func (r *Repo) Delete(ctx context.Context, name string) error {
	return r.changeName(ctx, name, "UPDATE gitkeel_repos SET name = NULL, deleted = true, expires = now() + $2::interval WHERE id = $1", r.ID, r.store.grace)
}

// changeName runs a statement in a change, unless the repository has lost the name.
func (r *Repo) changeName(ctx context.Context, name, sql string, args ...any) error {
	err := r.change(ctx, nil, func(c *change) error {
		if string(c.name) != name {
			return errDeleted
		}
		c.batch.Queue(sql, args...)
		return nil
	})
	if errors.Is(err, errDeleted) {
		return fmt.Errorf("%q: %w", name, storage.ErrNotRepository)
	}
	return err
}

// Names yields in order the names that start with a prefix.
func (s *Store) Names(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for from := prefix; ; {
			var page [][]byte
			err := s.db.Do(ctx, db.Into(&page),
				"SELECT ARRAY(SELECT name FROM gitkeel_repos WHERE name >= $1 ORDER BY name LIMIT $2)", append([]byte{}, from...), namesAtOnce)
			if err != nil {
				yield("", err)
				return
			}
			for _, name := range page {
				if !bytes.HasPrefix(name, []byte(prefix)) || !yield(string(name), nil) {
					return
				}
			}
			if len(page) < namesAtOnce {
				return
			}
			from = string(page[len(page)-1]) + "\x00"
		}
	}
}
