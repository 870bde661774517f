package pebbledb

import (
	"context"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// worthCompacting is how many bytes must be deleted before a compaction is
	// asked for. It would cost too much after each of many tiny deletions.
	worthCompacting = 64 << 10

	// cleanupWait bounds how long a deletion waits for Pebble to drop files.
	cleanupWait = 5 * time.Second
)

// deletedRanges are keys that have been deleted but still take space.
type deletedRanges struct {
	ranges []pebble.KeyRange
	bytes  int64
}

// Reclaim is [DB.Delete] for an fn that deletes a range of keys, whose values
// take about size bytes. Pebble frees their space when it next compacts them,
// which only further writes bring about. So if the disk is short of space,
// Reclaim compacts them itself.
func (d *DB) Reclaim(keys pebble.KeyRange, size int64, fn func(*pebble.DB) error) error {
	if !d.reserve.shortOfSpace() {
		return d.Delete(fn)
	}
	d.deleting.Lock()
	defer d.deleting.Unlock()
	err := d.callWithReserve(func(s *session) error {
		// A table with both the deletion and newer keys would overlap all that lies
		// between them, and compacting it would need room for a copy of that.
		if s.holdsNewKeys.Swap(false) {
			if err := s.db.Flush(); err != nil {
				return err
			}
		}
		return fn(s.db)
	})
	if err != nil {
		return err
	}
	d.uncompacted.ranges = append(d.uncompacted.ranges, keys)
	d.uncompacted.bytes += min(size, worthCompacting)
	if d.uncompacted.bytes < worthCompacting {
		return nil
	}
	if err := d.compactDeleted(); err != nil {
		d.opts.Logger.Warn("deleted keys keep their space until a later compaction", "error", err)
	}
	d.reserve.refill() // Beside a compaction, this costs too little to put off.
	return nil
}

// compactDeleted frees the space of the deleted ranges. The caller holds deleting.
func (d *DB) compactDeleted() error {
	ranges := d.uncompacted.ranges
	d.uncompacted = deletedRanges{}
	if len(ranges) == 0 {
		return nil
	}
	defer d.rewriteAllBlobs.Store(false)
	return d.callWithReserve(func(s *session) error {
		d.rewriteAllBlobs.Store(s.throttle != noCompactions)
		if err := s.compact(ranges); err != nil {
			return err
		}
		s.awaitCleanup()
		return nil
	})
}

func (s *session) compact(ranges []pebble.KeyRange) error {
	s.owner.compacting.Store(true)
	defer s.owner.compacting.Store(false)
	for _, keys := range ranges {
		if s.failure() != nil {
			break
		}
		if err := s.db.Compact(context.Background(), keys.Start, keys.End, false); err != nil {
			return err
		}
	}
	return nil
}

// awaitCleanup waits for the work that follows a compaction: Pebble rewrites
// the blob files that have lost values, and removes the files that it replaced.
// It offers no call that waits for this.
func (s *session) awaitCleanup() {
	deadline := time.Now().Add(cleanupWait)
	for s.failure() == nil && s.owner.reserve.shortOfSpace() && time.Now().Before(deadline) {
		m := s.db.Metrics()
		rewriting := s.owner.rewriteAllBlobs.Load() && m.BlobFiles.ValueSize > m.BlobFiles.ReferencedValueSize
		removing := m.Table.ObsoleteCount > 0 || m.BlobFiles.ObsoleteCount > 0
		if !rewriting && !removing {
			return
		}
		time.Sleep(time.Millisecond)
	}
}

// controlBlobRewrites lets rewriteAllBlobs override the share of garbage that
// Pebble tolerates in blob files, where it keeps large values.
func (d *DB) controlBlobRewrites(opts *pebble.Options) {
	usual := opts.Experimental.ValueSeparationPolicy
	if usual == nil {
		return
	}
	opts.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		policy := usual()
		if d.rewriteAllBlobs.Load() {
			policy.TargetGarbageRatio = 0
		}
		return policy
	}
	opts.EventListener.BlobFileRewriteEnd = func(info pebble.BlobFileRewriteInfo) {
		// Pebble only estimates the garbage, and would repeat a rewrite that gains nothing.
		if info.Err != nil || info.Output.ValueSize >= info.Input.ValueSize {
			d.rewriteAllBlobs.Store(false)
		}
	}
}
