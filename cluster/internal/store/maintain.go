package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

const (
	leaseLife = time.Minute // How long a dead node keeps others from maintaining.
	maxDrains = 3
)

var errDeposed = errors.New("another node has taken over the repository's maintenance")

// maintainer holds a lease. Its safety does not depend on clocks: each change
// checks, under the repository's lock, that nobody else has had the lease since.
type maintainer struct {
	repo  *Repo
	owner int64
	stop  func()

	listed atomic.Int64 // The version that List last showed.
	drains int
	quiet  *snapshot // As of Drain, until it ends.
}

// Maintain implements hosted.Host.
func (r *Repo) Maintain(ctx context.Context) (hosted.Maintainer, error) {
	m := &maintainer{repo: r, owner: randomNumber()}
	var ours bool
	err := r.store.db.Do(ctx, db.Into(&ours), `
		UPDATE gitkeel_repos SET gc_owner = $2, gc_expires = now() + $3::interval
		WHERE id = $1 AND (gc_owner IS NULL OR gc_owner = $2 OR gc_expires < now()) RETURNING true`, r.ID, m.owner, leaseLife)
	if err != nil {
		return nil, err
	} else if !ours {
		return nil, storage.ErrBusy
	}
	renewing, cancel := context.WithCancel(context.WithoutCancel(ctx))
	done := make(chan struct{})
	m.stop = func() { cancel(); <-done }
	go func() {
		defer close(done)
		m.renew(renewing)
	}()
	if _, err := r.refresh(ctx); err != nil { // To see all that the last maintainer did.
		m.Close()
		return nil, err
	}
	return m, nil
}

func (m *maintainer) renew(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(leaseLife / 4):
		}
		_ = m.repo.store.db.Do(ctx, nil, // If the lease is lost, the next change finds out.
			"UPDATE gitkeel_repos SET gc_expires = now() + $3::interval WHERE id = $1 AND gc_owner = $2", m.repo.ID, m.owner, leaseLife)
	}
}

func (m *maintainer) Close() {
	m.stop()
	_ = m.repo.store.db.Do(context.Background(), nil, // Or else it expires.
		"UPDATE gitkeel_repos SET gc_owner = NULL, gc_expires = NULL WHERE id = $1 AND gc_owner = $2", m.repo.ID, m.owner)
}

func (m *maintainer) List(ctx context.Context) ([]pack.FileInfo, error) {
	state, err := m.repo.current(ctx)
	if err != nil {
		return nil, err
	}
	m.listed.Store(state.version)
	return state.list(), nil
}

func (m *maintainer) Open(ctx context.Context, name string) (pack.File, error) {
	return m.repo.Open(ctx, name)
}

func (m *maintainer) Publish(ctx context.Context, uploads []pack.Upload) error {
	files, err := m.repo.upload(ctx, uploads)
	if err != nil {
		return err
	}
	return m.change(ctx, func(c *change) error {
		m.repo.queuePublish(c, files)
		return nil
	})
}

// Retire spares a file that has been published again since it was listed.
func (m *maintainer) Retire(ctx context.Context, names []string) error {
	return m.change(ctx, func(c *change) error {
		if c.pruning = m.quiet != nil; c.pruning && c.writes != m.quiet.writes {
			return hosted.ErrOvertaken
		}
		m.repo.queueRetire(c, names, m.listed.Load())
		return nil
	})
}

func (m *maintainer) change(ctx context.Context, work func(*change) error) error {
	return m.repo.change(ctx, nil, func(_ context.Context, c *change) error {
		if c.maintenance = true; c.gcOwner != m.owner {
			return errDeposed
		}
		return work(c)
	})
}

func (m *maintainer) Drain(ctx context.Context) (reopen func(), err error) {
	if m.drains++; m.drains > maxDrains {
		return nil, hosted.ErrOvertaken
	} else if m.quiet, err = m.repo.refresh(ctx); err != nil {
		return nil, err
	}
	return func() { m.quiet = nil }, nil
}
