// Package pebblerefs keeps the refs of many repositories in one Pebble database,
// each under its own namespace. It keeps no reflogs, and git cannot read it:
// [refs.Copy] moves refs in and out.
//
// A transaction is durable once Apply has returned, and is all or nothing: to
// readers, after an I/O error, and across a crash. No reader gets a value before
// it is durable. Transactions on different refs run side by side and share syncs.
package pebblerefs

import (
	"cmp"
	"context"
	"log/slog"
	"math"

	"github.com/cockroachdb/pebble/v2"

	"github.com/gitkeel/gitkeel/internal/pebbledb"
	"github.com/gitkeel/gitkeel/refs"
)

// Options adjusts [Open].
type Options struct {
	Logger *slog.Logger

	pebbleFSSlot
}

// pebbleFSSlot lets this module's tests choose Pebble's file system.
type pebbleFSSlot = pebbledb.Slot

// DB is an open database.
type DB struct {
	db     *pebbledb.DB
	claims claims
}

// Open opens or creates the database in dir. It can be open in one place at a
// time; otherwise the error says who has it.
func Open(ctx context.Context, dir string, opts *Options) (*DB, error) {
	opts = cmp.Or(opts, &Options{})
	db, err := pebbledb.Open(ctx, dir, &pebbledb.Options{Schema: schema, Logger: opts.Logger, Slot: opts.pebbleFSSlot})
	if err != nil {
		return nil, err
	}
	return &DB{db: db}, nil
}

// Close waits for the reads and writes in progress, and closes every store.
func (d *DB) Close() error { return d.db.Close() }

// Namespace returns the refs of one namespace, which may be any string. A list is
// read 4,096 refs at a time, each batch as it was at one moment.
func (d *DB) Namespace(name string) refs.Store { return d.store(name) }

func (d *DB) store(namespace string) *store {
	return &store{DB: d, namespace: namespace, prefix: keyPrefix(namespace)}
}

// Drop deletes every ref of a namespace, as one transaction.
func (d *DB) Drop(ctx context.Context, namespace string) error {
	c, err := d.claims.acquire(ctx, namespace, nil)
	if err != nil {
		return err
	}
	defer c.release()
	prefix := d.store(namespace).key("")
	keys := pebble.KeyRange{Start: prefix, End: prefixEnd(prefix)}
	// The size of the refs is unknown, so they are taken to be worth a compaction.
	reclaim := func(fn func(*pebble.DB) error) error { return d.db.Reclaim(keys, math.MaxInt64, fn) }
	return c.commit(reclaim, func(b *pebble.Batch) error { return b.DeleteRange(keys.Start, keys.End, nil) })
}

// commit writes one batch through run, which is the database's method for the
// kind of change. Pebble syncs the batches that arrive together once.
func (c *claim) commit(run func(func(*pebble.DB) error) error, fill func(*pebble.Batch) error) error {
	err := run(func(db *pebble.DB) error {
		b := db.NewBatch()
		defer b.Close()
		if err := fill(b); err != nil {
			return err
		}
		c.committing.Store(true)
		return b.Commit(pebble.Sync)
	})
	c.failed = err != nil
	return err
}
