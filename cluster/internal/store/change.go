package store

import (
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
	keptStamps = 32               // How many of the latest changes a repository's row identifies.
	maxDoubt   = 10 * time.Second // How long to keep asking whether a commit was made.
)

// change is a transaction on one repository. It takes three round trips: to lock
// and read, to write, and to commit. It leaves a random stamp in the row, which
// shows later whether it was committed.
type change struct {
	// The row, once it is locked.
	version, writes, prunes int64
	gcOwner                 int64
	name, config, shallow   []byte

	// What the change does.
	batch       pgx.Batch
	keys        []string // The uploads that it publishes.
	newRefs     int      // Refs created, less refs deleted.
	maintenance bool     // It is a maintainer's, and so does not count as a write.
	pruning     bool     // It deletes objects.
}

// callbackKey marks the context that a ref transaction's Prepared callback gets. The
// repository is locked during that callback, so a write that it makes cannot wait
// for a turn of its own, and joins the open change instead.
type callbackKey struct{ repo *Repo }

// change locks the repository, runs reads, which may be nil, and has work decide
// what to write.
func (r *Repo) change(ctx context.Context, reads *pgx.Batch, work func(*change) error) error {
	if open, inCallback := ctx.Value(callbackKey{r}).(*change); inCallback {
		if reads != nil {
			return errors.New("a ref transaction cannot start inside another")
		}
		return work(open)
	}
	select {
	case r.writeTurn <- struct{}{}:
		defer func() { <-r.writeTurn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	c, stamp := new(change), randomNumber()
	inDoubt, err := r.transact(ctx, c, stamp, reads, work)
	if inDoubt {
		return r.findOutcome(context.WithoutCancel(ctx), c.version+1, stamp, err)
	}
	if c.version <= r.latest().version {
		return err
	}
	// Nothing was written, and the row was newer than the snapshot. The caller may
	// look at what others have changed, and does so before a retry after ErrPruned.
	_, refreshErr := r.refresh(ctx)
	if refreshErr != nil && (err == nil || errors.Is(err, hosted.ErrPruned)) {
		return refreshErr
	}
	return err
}

// transact runs the transaction of a change. It is in doubt if the commit was sent
// and not acknowledged.
func (r *Repo) transact(ctx context.Context, c *change, stamp int64, reads *pgx.Batch, work func(*change) error) (inDoubt bool, err error) {
	// Lock the row, and read.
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
	}
	err = work(c)
	if err != nil || c.batch.Len() == 0 {
		return false, err
	}

	// Write, take the uploads off the list of garbage, and read the new snapshot.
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
	}
	if claimed < len(c.keys) {
		return false, errSwept
	}

	if err := tx.Commit(ctx); err != nil {
		return true, err
	}
	if next != nil {
		r.advance(base, next, asked)
	}
	return false, nil
}

// findOutcome asks whether a commit was made after all, although it ended in
// failure. It would have made a version with a stamp. If it did, the result is nil.
func (r *Repo) findOutcome(ctx context.Context, version, stamp int64, failure error) error {
	ctx, cancel := context.WithTimeout(ctx, maxDoubt)
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		var current int64
		var stamps []int64
		// The lock waits for the transaction to end, one way or the other.
		err := r.store.db.Do(ctx, db.Into(&current, &stamps), "SELECT version, stamps FROM gitkeel_repos WHERE id = $1 FOR SHARE", r.ID)
		if err != nil {
			continue
		}
		if slices.Contains(stamps, stamp) {
			r.expire()
			_, _ = r.refresh(ctx) // If this fails, the next read tries again.
			return nil
		}
		if current-version < int64(len(stamps)) {
			return failure // The stamp would still be in the row.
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
