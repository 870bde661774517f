package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/internal/hosted"
)

const (
	keptStamps = 32
	maxDoubt   = 10 * time.Second // How long to keep asking whether a commit was made.
)

// change is a transaction on one repository. It takes three round trips: to lock
// and read, to write, and to commit.
type change struct {
	// The row, once it is locked.
	version, writes, prunes int64
	gcOwner                 int64
	name, config, shallow   []byte

	batch       pgx.Batch
	keys        []string // The uploads that it publishes.
	newRefs     int
	maintenance bool
	pruning     bool
}

// changeKey finds the change to a repository that a context is part of.
type changeKey struct{ repo *Repo }

// change locks the repository, runs reads, which may be nil, and has work decide
// what to write. Under work's context, it is part of the same transaction.
func (r *Repo) change(ctx context.Context, reads *pgx.Batch, work func(context.Context, *change) error) error {
	if c, ok := ctx.Value(changeKey{r}).(*change); ok && reads == nil {
		return work(ctx, c)
	} else if ok {
		return errors.New("a ref transaction cannot start inside another")
	}
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	c, stamp := new(change), randomNumber()
	doubt, err := r.transact(ctx, c, stamp, reads, work)
	if doubt {
		return r.resolve(context.WithoutCancel(ctx), c.version+1, stamp, err)
	} else if c.version > r.latest().version {
		// It came to nothing, and the caller will want to see why.
		if _, failure := r.refresh(ctx); failure != nil && (err == nil || errors.Is(err, hosted.ErrPruned)) {
			return failure
		}
	}
	return err
}

// transact reports a doubt if the commit was sent and not acknowledged.
func (r *Repo) transact(ctx context.Context, c *change, stamp int64, reads *pgx.Batch, work func(context.Context, *change) error) (doubt bool, err error) {
	var first pgx.Batch
	var found bool
	db.Queue(&first, db.Into(&found, &c.version, &c.writes, &c.prunes, &c.gcOwner, &c.name, &c.config, &c.shallow), `
		SELECT true, version, writes, prunes, coalesce(gc_owner, 0), name, config, shallow
		FROM gitkeel_repos WHERE id = $1 AND NOT deleted FOR NO KEY UPDATE`, r.ID)
	if reads != nil {
		first.QueuedQueries = append(first.QueuedQueries, reads.QueuedQueries...)
	}
	asked := time.Now()
	tx, err := r.store.db.Begin(ctx, &first)
	if err != nil {
		return false, err
	}
	defer tx.Close()
	if !found {
		return false, errDeleted
	} else if err := work(context.WithValue(ctx, changeKey{r}, c), c); err != nil || c.batch.Len() == 0 {
		return false, err
	}

	var claimed int
	if len(c.keys) > 0 {
		db.Queue(&c.batch, db.Into(&claimed), `
			WITH claimed AS (DELETE FROM gitkeel_garbage WHERE key = ANY ($1) AND NOT doomed RETURNING key)
			SELECT count(*) FROM claimed`, c.keys)
	}
	c.batch.Queue(`
		UPDATE gitkeel_repos SET version = version + 1, stamps = ($2::bigint || stamps)[:$3], ref_count = ref_count + $4,
			writes = writes + (NOT $5)::int, prunes = prunes + $6::boolean::int
		WHERE id = $1`, r.ID, stamp, keptStamps, c.newRefs, c.maintenance, c.pruning)
	base := r.latest()
	var next *snapshot
	db.Queue(&c.batch, base.scanNext(&next), snapshotByID, r.ID, base.stamp, base.version, r.store.maxRefs)
	if err := tx.Send(ctx, &c.batch); err != nil {
		return false, err
	} else if claimed < len(c.keys) {
		return false, errSwept
	} else if err := tx.Commit(ctx); err != nil {
		return true, err
	} else if next != nil {
		r.advance(base, next, asked)
	}
	return false, nil
}

// resolve finds out whether the commit that would give a version its stamp was
// made. It returns nil if so.
func (r *Repo) resolve(ctx context.Context, version, stamp int64, failure error) error {
	ctx, cancel := context.WithTimeout(ctx, maxDoubt)
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		var now int64
		var stamps []int64
		// The lock waits for the transaction to end, one way or the other.
		err := r.store.db.Do(ctx, db.Into(&now, &stamps), "SELECT version, stamps FROM gitkeel_repos WHERE id = $1 FOR SHARE", r.ID)
		if err != nil {
			continue
		} else if slices.Contains(stamps, stamp) {
			r.expire()
			_, _ = r.refresh(ctx) // Or else the next read does.
			return nil
		} else if now-version < int64(len(stamps)) {
			return failure
		}
		break
	}
	return fmt.Errorf("the change may or may not have been made: %w", failure)
}

// expire makes the next read ask the database.
func (r *Repo) expire() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.checked = time.Time{}
}

// Edit implements hosted.Host.
func (r *Repo) Edit(ctx context.Context, file string, edit func([]byte) ([]byte, error)) error {
	return r.change(ctx, nil, func(_ context.Context, c *change) error {
		text := &c.config
		if file == "shallow" {
			text = &c.shallow
		}
		after, err := edit(bytes.Clone(*text))
		if err == nil && !bytes.Equal(after, *text) {
			*text = append([]byte{}, after...) // Nil would be NULL.
			c.batch.Queue("UPDATE gitkeel_repos SET config = $2, shallow = $3 WHERE id = $1", r.ID, c.config, c.shallow)
		}
		return err
	})
}

// Mark implements hosted.Host.
func (r *Repo) Mark() hosted.Mark { return hosted.Mark{Host: r, Prunes: r.latest().prunes} }
