package store

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

const (
	leaseLife = time.Minute // How long a dead node keeps others from maintaining.
	maxDrains = 3           // How often gc tries to delete objects while writes keep coming between.
)

var errLeaseLost = errors.New("another node has taken over the repository's maintenance")

// maintainer holds a lease. Its safety does not depend on clocks: each change
// checks, under the repository's lock, that nobody else has had the lease since.
type maintainer struct {
	repo         *Repo
	owner        int64 // A random number, which the row has while the lease is ours.
	stopRenewing func()

	listed  atomic.Int64 // The version that List last showed.
	drains  int
	drained *snapshot // What Drain saw. Nil while no objects may be deleted.

	// duplicates has the keys of the files that this maintainer has added since it
	// last retired a pack. Their objects are all in older packs too.
	duplicates sync.Map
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
	}
	if !ours {
		return nil, storage.ErrBusy
	}
	renewing, cancel := context.WithCancel(context.WithoutCancel(ctx))
	done := make(chan struct{})
	m.stopRenewing = func() { cancel(); <-done }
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
	m.stopRenewing()
	_ = m.repo.store.db.Do(context.Background(), nil, // If this fails, the lease expires.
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
	before := m.repo.latest()
	if !slices.ContainsFunc(files, func(f *file) bool { return before.file(f.Name) != nil }) {
		for _, f := range files {
			m.duplicates.Store(f.key, true)
		}
	}
	return m.change(ctx, func(c *change) error {
		m.repo.queuePublish(c, files)
		return nil
	})
}

// Retire spares a file that has been published again since it was listed. It
// retires no pack unless S3 has all the packs that stay.
func (m *maintainer) Retire(ctx context.Context, names []string) error {
	if err := m.repo.store.requireBucket(ctx); err != nil {
		return err
	}
	if slices.ContainsFunc(names, isPack) {
		if err := m.confirmStaying(ctx, names); err != nil {
			return fmt.Errorf("keeping the old packs: %w", err)
		}
		m.duplicates.Clear()
	}
	return m.change(ctx, func(c *change) error {
		c.pruning = m.drained != nil
		if c.pruning && c.writes != m.drained.writes {
			return hosted.ErrOvertaken
		}
		m.repo.queueRetire(c, names, m.listed.Load())
		return nil
	})
}

// confirmStaying fails unless S3 has the packs that would be left without the
// named files. Any of them may hold what the named ones do.
func (m *maintainer) confirmStaying(ctx context.Context, leaving []string) error {
	state, err := m.repo.current(ctx)
	if err != nil {
		return err
	}
	staying := slices.DeleteFunc(slices.Clone(state.files), func(f *file) bool { return slices.Contains(leaving, f.Name) })
	err = m.repo.store.confirmPacks(ctx, staying)
	lost, ok := errors.AsType[*lostFileError](err)
	if !ok {
		return unavailable(err)
	}
	if _, duplicate := m.duplicates.Load(lost.file.key); !duplicate {
		return err
	}
	return errors.Join(err, m.withdraw(ctx, state, lost.file))
}

// withdraw takes back a new pack of which S3 has lost a part. While it is
// listed, a node that has not cached it cannot read the repository.
func (m *maintainer) withdraw(ctx context.Context, state *snapshot, part *file) error {
	stem := strings.TrimSuffix(part.Name, path.Ext(part.Name))
	var names []string
	for _, f := range state.files {
		if strings.HasPrefix(f.Name, stem+".") {
			names = append(names, f.Name)
		}
	}
	return m.change(ctx, func(c *change) error {
		m.repo.queueRetire(c, names, state.version)
		return nil
	})
}

// change is [Repo.change], but fails if the lease has been lost.
func (m *maintainer) change(ctx context.Context, work func(*change) error) error {
	return m.repo.change(ctx, nil, func(c *change) error {
		c.maintenance = true
		if c.gcOwner != m.owner {
			return errLeaseLost
		}
		return work(c)
	})
}

func (m *maintainer) Drain(ctx context.Context) (reopen func(), err error) {
	m.drains++
	if m.drains > maxDrains {
		return nil, hosted.ErrOvertaken
	}
	if m.drained, err = m.repo.refresh(ctx); err != nil {
		return nil, err
	}
	return func() { m.drained = nil }, nil
}
