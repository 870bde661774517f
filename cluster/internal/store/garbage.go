package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
)

const (
	keysAtOnce = 500

	// A sweep that fails or dies leaves its work to another after so long.
	sweepRetry = 10 * time.Minute
)

// recordUploads lists keys as garbage before they are uploaded, so that they are
// swept if the node gets no further. Meanwhile it checks that the bucket is the
// right one.
func (s *Store) recordUploads(ctx context.Context, keys []string, life time.Duration) error {
	if len(keys) == 0 {
		return ctx.Err()
	}
	checked := make(chan error, 1)
	go func() { checked <- s.requireBucket(ctx) }()
	err := s.db.Do(ctx, nil, "INSERT INTO gitkeel_garbage SELECT unnest($1::text[]), now() + $2::interval ON CONFLICT DO NOTHING", keys, life)
	return cmp.Or(err, <-checked)
}

// Sweep deletes the repositories and the keys that have expired, and returns how
// many keys. Before a repository goes, forget is called with its config. Any
// number of nodes may sweep at once.
//
// A repository whose current packs are not all in S3 keeps its expired keys,
// which may be the only copy. The error names it, and the others are swept.
func (s *Store) Sweep(ctx context.Context, forget func(ctx context.Context, repo ID, config []byte) error) (deleted int, err error) {
	if err := s.requireBucket(ctx); err != nil {
		return 0, err
	}
	var failures []error
	for {
		found, err := s.sweepRepo(ctx, forget)
		failures = append(failures, err)
		if !found {
			break
		}
	}
	for {
		keys, err := s.doomExpiredKeys(ctx)
		if err != nil || len(keys) == 0 {
			return deleted, errors.Join(append(failures, err)...)
		}
		keys, spared, err := s.withoutLastCopies(ctx, keys)
		failures = append(failures, spared...)
		if err == nil {
			err = s.deleteKeys(ctx, keys)
		}
		if err != nil {
			return deleted, errors.Join(append(failures, err)...)
		}
		deleted += len(keys)
	}
}

// sweepRepo deletes one expired repository, if there is one, and makes garbage of
// its keys.
func (s *Store) sweepRepo(ctx context.Context, forget func(context.Context, ID, []byte) error) (found bool, err error) {
	var id ID
	var config []byte
	// Once it is marked as deleted, no change can add a file.
	err = s.db.Do(ctx, db.Into(&found, &id, &config), `
		UPDATE gitkeel_repos SET deleted = true, expires = now() + $1::interval WHERE id = (
			SELECT id FROM gitkeel_repos WHERE expires < now() AND name IS NULL LIMIT 1 FOR UPDATE SKIP LOCKED
		) RETURNING true, id, config`, sweepRetry)
	if err != nil || !found {
		return false, err
	}
	if err := forget(ctx, id, config); err != nil {
		return true, fmt.Errorf("deleted repository %s: %w", id, err)
	}
	return true, s.db.Do(ctx, nil, `
		WITH gone AS (DELETE FROM gitkeel_repos WHERE id = $1 AND deleted RETURNING id)
		INSERT INTO gitkeel_garbage SELECT key, now() FROM gitkeel_files, gone WHERE repo = gone.id AND key <> ''`, id)
}

// doomExpiredKeys takes some expired keys for this sweep. No change can publish a
// doomed key. One that the sweep does not delete expires again after sweepRetry.
func (s *Store) doomExpiredKeys(ctx context.Context) (keys []string, err error) {
	err = s.db.Do(ctx, db.Into(&keys), `
		WITH due AS MATERIALIZED (SELECT key FROM gitkeel_garbage WHERE expires <= now() LIMIT $2 FOR UPDATE SKIP LOCKED),
		doomed AS (
			UPDATE gitkeel_garbage SET doomed = true, copy_of = NULL, expires = now() + $1::interval
			WHERE key IN (SELECT key FROM due) RETURNING key
		) SELECT array_agg(key) FROM doomed`, sweepRetry, keysAtOnce)
	return keys, err
}

// withoutLastCopies returns the keys whose repositories have all their current
// packs in S3, and an error for each repository that does not.
func (s *Store) withoutLastCopies(ctx context.Context, keys []string) (safe []string, spared []error, err error) {
	byRepo := map[ID][]string{}
	for _, key := range keys {
		repo := repoOfKey(key)
		byRepo[repo] = append(byRepo[repo], key)
	}
	for repo, keys := range byRepo {
		current, err := s.selectFiles(ctx, `
			SELECT f.name, f.size, f.key FROM gitkeel_files f JOIN gitkeel_repos r ON r.id = f.repo
			WHERE r.id = $1 AND NOT r.deleted`, repo)
		if err != nil {
			return nil, spared, err
		}
		err = s.confirmPacks(ctx, current)
		if _, lost := errors.AsType[*lostFileError](err); lost {
			spared = append(spared, fmt.Errorf("keeping %d expired keys of the repository %s, which may be the only copy of a pack: %w", len(keys), repo, err))
			continue
		}
		if err != nil {
			return nil, spared, unavailable(err)
		}
		safe = append(safe, keys...)
	}
	return safe, spared, nil
}

// deleteKeys deletes doomed keys from S3, and then their rows.
func (s *Store) deleteKeys(ctx context.Context, keys []string) error {
	// In the wrong bucket the deletions would succeed, and the real keys would be forgotten.
	if err := s.requireBucket(ctx); err != nil {
		return err
	}
	group, deleting := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, key := range keys {
		group.Go(func() error { return s.remove(deleting, key) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return s.db.Do(ctx, nil, "DELETE FROM gitkeel_garbage WHERE key = ANY ($1)", keys)
}
