// Package pebbleodb keeps external objects in an embedded Pebble database, in
// checksummed chunks that are compressed where that helps.
//
// Only one process can have a database open, and only once. Give each
// repository a namespace in it.
//
// An object is one small record, keyed by its namespace and id, and chunks of
// 256 KiB, keyed by a serial that each put draws anew. A put writes the chunks
// no later than the record, so an object is whole or absent. Chunks that no
// record names carry a garbage mark, and are deleted once nobody reads them.
//
// On a full disk, puts fail while reads and deletions go on. A file in the
// database's directory holds up to 16 MiB so that deletions have room to work.
package pebbleodb

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/pebbledb"
	"github.com/gitkeel/gitkeel/internal/recorddir"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Options configures [Open].
type Options struct {
	// Logger gets Pebble's errors, and its other messages at debug level.
	Logger *slog.Logger

	pebbleFSSlot
}

// pebbleFSSlot lets this module's tests choose Pebble's file system.
type pebbleFSSlot = pebbledb.Slot

// DB is an open database.
type DB struct{ store store }

// A store is what the namespaces share. It is apart from DB so that a namespace,
// which embeds it, does not get a Close method.
type store struct {
	db      *pebbledb.DB
	codec   codec
	logger  *slog.Logger
	records recorddir.Dir

	// stripes are the objects' locks, chosen by the id's first byte. A writer holds
	// one until its change to a record is durable. Readers take it too, because
	// Pebble would show them the change before that.
	stripes [256]sync.RWMutex

	mu   sync.Mutex
	pins map[serial]*pin
}

// Open opens or creates the database in dir, and reclaims what interrupted puts
// left. If it is open elsewhere, the error says in which process.
func Open(ctx context.Context, dir string, opts *Options) (*DB, error) {
	opts = cmp.Or(opts, &Options{})
	logger := cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	codec, err := newCodec()
	if err != nil {
		return nil, err
	}
	db, err := pebbledb.Open(ctx, dir, &pebbledb.Options{Schema: schema, Logger: logger, Tune: tune, Slot: opts.pebbleFSSlot})
	if err != nil {
		return nil, err
	}
	d := &DB{store{db: db, codec: codec, logger: logger, pins: map[serial]*pin{}}}
	d.store.records = recorddir.Dir{FS: vfs.OS{}, Store: dir}
	d.store.sweep()
	return d, nil
}

// tune suits Pebble to large values that never change.
func tune(o *pebble.Options) {
	// Without cgo these live on Go's heap, and so cost twice their size.
	o.MemTableSize = 4 << 20
	o.CacheSize = 8 << 20
	o.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	// Chunks go to blob files, which compaction need not rewrite.
	o.Experimental.EnableColumnarBlocks = func() bool { return true }
	o.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{
			Enabled:               true,
			MinimumSize:           1 << 10,
			MaxBlobReferenceDepth: 100,
			RewriteMinimumAge:     0, // A full disk cannot wait for a file to age.
			TargetGarbageRatio:    0.2,
		}
	}
	// An ingested table goes straight to the last level, even between the keys of another.
	o.Experimental.IngestSplit = func() bool { return true }
	// No table holds both chunks and records. It would overlap all newer chunks,
	// and compacting it would need room for a copy of them.
	chunks := pebble.KeyRange{Start: []byte{chunkPrefix}, End: []byte{chunkPrefix + 1}}
	o.Experimental.SpanPolicyFunc = pebble.MakeStaticSpanPolicyFunc(bytes.Compare, chunks, pebble.SpanPolicy{})
	// Space comes back only after the deletion has left the memtable.
	o.FlushDelayDeleteRange = 10 * time.Second
}

// Namespace returns the part of the database with a name, which may be any
// text. Its readers are not disturbed when their object is deleted or put again.
// It is an [external.RecordStore] too.
func (d *DB) Namespace(name string) external.Backend {
	return &namespace{&d.store, namespacePrefix(name)}
}

// Close closes the database. Calls and readers that are still at work fail.
func (d *DB) Close() error { return d.store.db.Close() }

// read runs fn on the database, under the rules of [pebbledb.DB.Read].
func (d *store) read(fn func(*pebble.DB) error) error { return markCorrupt(d.db.Read(fn)) }

// write runs fn on the database, under the rules of [pebbledb.DB.Write].
func (d *store) write(fn func(*pebble.DB) error) error { return markCorrupt(d.db.Write(fn)) }

// markCorrupt makes Pebble's reports of damage match [object.ErrCorrupt].
func markCorrupt(err error) error {
	if pebble.IsCorruptionError(err) {
		return fmt.Errorf("%w: %w", object.ErrCorrupt, err)
	}
	return err
}

// view passes a key's value to fn, if there is one.
func view(db *pebble.DB, key []byte, fn func(value []byte) error) (found bool, err error) {
	value, closer, err := db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer closer.Close()
	return true, fn(value)
}
