package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
)

const (
	keysAtOnce = 500

	// A sweep that fails or dies leaves its work to another after so long.
	sweepRetry = 10 * time.Minute

	copyLife = 7 * 24 * time.Hour
)

// intend records keys before they are uploaded, so that they are swept if the
// node gets no further.
func (s *Store) intend(ctx context.Context, keys []string, life time.Duration) error {
	if len(keys) == 0 {
		return ctx.Err()
	}
	return s.db.Do(ctx, nil, "INSERT INTO gitkeel_garbage SELECT unnest($1::text[]), now() + $2::interval ON CONFLICT DO NOTHING", keys, life)
}

// Sweep deletes the repositories and the keys that have expired, and returns how
// many keys. Before a repository goes, forget is called with its config. Any
// number of nodes may sweep at once.
func (s *Store) Sweep(ctx context.Context, forget func(ctx context.Context, repo ID, config []byte) error) (keys int, err error) {
	var failures error
	for more := true; more; {
		if more, err = s.sweepRepo(ctx, forget); err != nil {
			failures = errors.Join(failures, err)
		}
	}
	for {
		n, err := s.sweepKeys(ctx)
		if keys += n; err != nil || n == 0 {
			return keys, errors.Join(failures, err)
		}
	}
}

func (s *Store) sweepRepo(ctx context.Context, forget func(context.Context, ID, []byte) error) (found bool, err error) {
	var id ID
	var config []byte
	// Once it is marked, no change can add a file.
	err = s.db.Do(ctx, db.Into(&found, &id, &config), `
		UPDATE gitkeel_repos SET deleted = true, expires = now() + $1::interval WHERE id = (
			SELECT id FROM gitkeel_repos WHERE expires < now() AND name IS NULL LIMIT 1 FOR UPDATE SKIP LOCKED
		) RETURNING true, id, config`, sweepRetry)
	if err != nil || !found {
		return false, err
	} else if err := forget(ctx, id, config); err != nil {
		return true, fmt.Errorf("deleted repository %s: %w", id, err)
	}
	return true, s.db.Do(ctx, nil, `
		WITH gone AS (DELETE FROM gitkeel_repos WHERE id = $1 AND deleted RETURNING id)
		INSERT INTO gitkeel_garbage SELECT key, now() FROM gitkeel_files, gone WHERE repo = gone.id AND key <> ''`, id)
}

func (s *Store) sweepKeys(ctx context.Context) (int, error) {
	var keys []string
	// Once a key is doomed, no change can publish it.
	err := s.db.Do(ctx, db.Into(&keys), `
		WITH due AS MATERIALIZED (SELECT key FROM gitkeel_garbage WHERE expires <= now() LIMIT $2 FOR UPDATE SKIP LOCKED),
		doomed AS (
			UPDATE gitkeel_garbage SET doomed = true, copy_of = NULL, expires = now() + $1::interval
			WHERE key IN (SELECT key FROM due) RETURNING key
		) SELECT array_agg(key) FROM doomed`, sweepRetry, keysAtOnce)
	if err != nil || len(keys) == 0 {
		return 0, err
	}
	group, deleting := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, key := range keys {
		group.Go(func() error { return s.remove(deleting, key) })
	}
	if err := group.Wait(); err != nil {
		return 0, err
	}
	return len(keys), s.db.Do(ctx, nil, "DELETE FROM gitkeel_garbage WHERE key = ANY ($1)", keys)
}

// SaveCopy puts something in S3 for a week, under a name that stands for its
// content, so that [Store.Link] can point there.
func (r *Repo) SaveCopy(ctx context.Context, name string, size int64, content io.Reader) error {
	s, key := r.store, newKey(r.ID, name)
	if err := s.intend(ctx, []string{key}, copyLife); err != nil {
		return err
	} else if err := s.put(ctx, key, size, content); err != nil {
		return err
	}
	return s.db.Do(ctx, nil, "UPDATE gitkeel_garbage SET copy_of = $2::uuid || '/' || $3 WHERE key = $1 AND NOT doomed", key, r.ID, name)
}

// Link returns a presigned address of a repository's copy, or "" if none will
// last as long as that would.
func (s *Store) Link(ctx context.Context, repo, name string, lifetime time.Duration) (string, error) {
	var key string
	err := s.db.Do(ctx, db.Into(&key), `
		SELECT g.key FROM gitkeel_repos r JOIN gitkeel_garbage g ON g.copy_of = r.id || '/' || $2
		WHERE r.name = $1 AND g.expires > now() + $3::interval LIMIT 1`, []byte(repo), name, lifetime)
	if err != nil || key == "" {
		return "", err
	}
	link, err := s.bucket.Client.PresignedGetObject(ctx, s.bucket.Name, s.bucket.Prefix+key, lifetime, nil)
	if err != nil {
		return "", err
	}
	return link.String(), nil
}
