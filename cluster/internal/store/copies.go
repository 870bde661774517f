package store

import (
	"context"
	"io"
	"time"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
)

const copyLife = 7 * 24 * time.Hour

// SaveCopy keeps a download in S3 for a week, so that [Store.Link] can point there.
// Equal names must mean equal content. The copy is garbage from the start.
func (r *Repo) SaveCopy(ctx context.Context, name string, size int64, content io.Reader) error {
	s, key := r.store, newKey(r.ID, name)
	if err := s.recordUploads(ctx, []string{key}, copyLife); err != nil {
		return err
	}
	if err := s.put(ctx, key, size, content); err != nil {
		return err
	}
	return s.db.Do(ctx, nil, "UPDATE gitkeel_garbage SET copy_of = $2::uuid || '/' || $3 WHERE key = $1 AND NOT doomed", key, r.ID, name)
}

// Link returns a presigned address of a repository's copy, or "" if there is no
// copy that will last for the lifetime of the address.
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
