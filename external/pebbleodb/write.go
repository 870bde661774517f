package pebbleodb

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2"

	"github.com/gitkeel/gitkeel/internal/pebbledb"
	"github.com/gitkeel/gitkeel/object"
)

const (
	maxBatched = 2 << 20  // The largest object that goes through the log.
	tableSize  = 64 << 20 // A larger one is ingested in tables of this size.
)

func (n *namespace) Put(ctx context.Context, info object.Info, r io.Reader) error {
	if err := n.put(ctx, record{info, newSerial()}, r); err != nil {
		return fmt.Errorf("put %s: %w", info.ID, err)
	}
	return nil
}

func (n *namespace) put(ctx context.Context, rec record, r io.Reader) (err error) {
	var b pebble.Batch // Adding to a batch without an index cannot fail.
	if rec.Size <= maxBatched {
		err = n.codec.encodeAll(ctx, rec, r, func(key, value []byte) error { return b.Set(key, value, nil) })
	} else {
		defer n.discard(rec) // After a successful put the mark is gone, and this does nothing.
		err = n.ingest(ctx, rec, r)
		_ = b.Delete(rec.serial.garbageKey(), nil)
	}
	if err != nil {
		return err
	}
	key := n.key(rec.ID)
	_ = b.Set(key, rec.encode(key), nil)
	return n.replace(rec.ID, func(oldMark []byte) error {
		if oldMark != nil {
			_ = b.Set(oldMark, nil, nil)
		}
		return n.write(func(db *pebble.DB) error { return db.Apply(&b, pebble.Sync) })
	})
}

// ingest durably stores an object's chunks, marked as garbage.
func (d *store) ingest(ctx context.Context, rec record, r io.Reader) error {
	if err := d.write(func(db *pebble.DB) error { return db.Set(rec.serial.garbageKey(), nil, pebble.Sync) }); err != nil {
		return err
	}
	var table *pebbledb.Table
	var size int
	err := d.codec.encodeAll(ctx, rec, r, func(key, value []byte) (err error) {
		if size >= tableSize {
			if err := table.Ingest(ctx); err != nil {
				return err
			}
			size = 0
		}
		if size == 0 {
			if table, err = d.db.NewTable(); err != nil {
				return err
			}
		}
		size += len(value)
		return table.Set(key, value)
	})
	if err == nil {
		return table.Ingest(ctx)
	}
	if table != nil {
		table.Discard()
	}
	return err
}

func (n *namespace) Delete(ctx context.Context, id object.ID) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	err := n.replace(id, func(oldMark []byte) error {
		return markCorrupt(n.db.Delete(func(db *pebble.DB) error {
			var b pebble.Batch
			_ = b.Delete(n.key(id), nil)
			if oldMark != nil {
				_ = b.Set(oldMark, nil, nil)
			}
			return db.Apply(&b, pebble.Sync)
		}))
	})
	if err != nil {
		return fmt.Errorf("delete %s: %w", id, err)
	}
	return nil
}

// replace calls commit to write or delete an object's record, and then disposes
// of the chunks that the object had. Unless oldMark is nil, commit sets that key
// in the same synced batch, which marks those chunks as garbage.
func (n *namespace) replace(id object.ID, commit func(oldMark []byte) error) error {
	n.stripe(id).Lock()
	defer n.stripe(id).Unlock()
	old, found, err := n.lookup(id)
	if err != nil && !errors.Is(err, object.ErrCorrupt) { // Replacing a damaged record repairs it.
		return err
	}
	if !found {
		return commit(nil)
	}
	defer n.discard(old)
	return commit(old.serial.garbageKey())
}
