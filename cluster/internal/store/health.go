package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/internal/s3client"
)

// How long a server has to answer a check.
const (
	healthTimeout = 3 * time.Second
	startTimeout  = 15 * time.Second
)

// Health fails unless the database would take a write, and the packs' bucket and
// those of some ODBs have their ids. It asks them all at once.
func (s *Store) Health(ctx context.Context, odbs []*Bucket) error {
	buckets := append([]*Bucket{s.packs}, odbs...)
	failures := make([]error, len(buckets))
	var checks sync.WaitGroup
	for n, b := range buckets {
		checks.Go(func() { failures[n] = unavailable(b.health(ctx)) })
	}
	err := s.db.CheckWritable(ctx, healthTimeout)
	checks.Wait()
	return errors.Join(err, errors.Join(failures...))
}

// health takes throttling for health. Every node meets it at the same time, and
// taking them all out of service would turn a slow cluster into none.
func (b *Bucket) health(ctx context.Context) error {
	timed, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	err := b.Require(timed)
	if s3client.Classify(ctx, err) == s3client.Throttled {
		return nil
	}
	if errors.Is(err, context.DeadlineExceeded) && b.bucket.Throttling() {
		return nil
	}
	return err
}

// CheckAtStart fails if the URL leads to the wrong store, or if the server refuses
// the node. A server that is down, slow or throttling only causes a warning: every
// write checks again.
func (b *Bucket) CheckAtStart(ctx context.Context) error {
	timed, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	err := b.Require(timed)
	if err == nil || ctx.Err() != nil {
		return err
	}
	if timed.Err() == nil && s3client.Classify(ctx, err) == s3client.Other {
		return fmt.Errorf("%s: %w", b.url, err)
	}
	b.store.logger.WarnContext(ctx, "cannot reach a bucket", "url", b.url, "error", err)
	return nil
}
