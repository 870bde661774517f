package pebbleodb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/external/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

// workers is how many chunks are compressed at once.
const workers = 4

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// A change writes or deletes one object.
type change struct {
	*namespace
	opening *pebble.DB // The one that took the first write.
}

// write commits a batch. Recovery after a failed disk may drop what was not
// synced, so all of a change must go to one opening of the database.
func (c *change) write(sync *pebble.WriteOptions, fill func(*pebble.Batch)) error {
	return c.do(func(db *pebble.DB) error {
		if c.opening == nil {
			c.opening = db
		} else if c.opening != db {
			return errors.New("the database recovered from a failed write meanwhile")
		}
		b := db.NewBatch()
		defer b.Close()
		fill(b) // A batch without an index refuses nothing.
		return b.Commit(sync)
	})
}

// replace durably runs fill, which writes or deletes an object's record, and
// disposes of the chunks that it had.
func (c *change) replace(id object.ID, fill func(*pebble.Batch)) error {
	c.stripe(id).Lock()
	defer c.stripe(id).Unlock()
	old, found, err := c.lookup(id)
	if err != nil && !errors.Is(err, object.ErrCorrupt) { // Replacing is the repair.
		return err
	}
	if found {
		defer c.discard(old)
	}
	return c.write(pebble.Sync, func(b *pebble.Batch) {
		if fill(b); found {
			_ = b.Set(old.serial.garbageKey(), nil, nil)
		}
	})
}

func (n *namespace) Put(ctx context.Context, info object.Info, r io.Reader) error {
	c, rec := &change{namespace: n}, record{info, newSerial()}
	if err := c.put(ctx, rec, r); err != nil {
		n.discard(rec)
		return fmt.Errorf("put %s: %w", info.ID, err)
	}
	return nil
}

func (c *change) put(ctx context.Context, rec record, r io.Reader) error {
	// The first chunk goes in the last batch, which for a small object is the only one.
	var first []byte
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	err := odbio.Chunks(ctx, rec.Info, r, chunkSize, func(i int64, chunk []byte) error {
		key := rec.serial.chunkKey(i)
		if i == 0 {
			if first = c.codec.encode(nil, key, chunk); rec.Size <= chunkSize {
				return nil
			}
			return c.write(pebble.NoSync, func(b *pebble.Batch) { _ = b.Set(rec.serial.garbageKey(), nil, nil) })
		}
		plain := buffers.Get().(*[]byte)
		*plain = append((*plain)[:0], chunk...)
		group.Go(func() error {
			value := buffers.Get().(*[]byte)
			defer buffers.Put(value)
			defer buffers.Put(plain)
			*value = c.codec.encode(*value, key, *plain)
			return c.write(pebble.NoSync, func(b *pebble.Batch) { _ = b.Set(key, *value, nil) })
		})
		return nil
	})
	if err := cmp.Or(group.Wait(), err); err != nil {
		return err
	}
	return c.replace(rec.ID, func(b *pebble.Batch) {
		key := c.key(rec.ID)
		_ = b.Set(key, rec.encode(key), nil)
		if rec.Size > 0 {
			_ = b.Set(rec.serial.chunkKey(0), first, nil)
		}
		if rec.Size > chunkSize {
			_ = b.Delete(rec.serial.garbageKey(), nil)
		}
	})
}

func (n *namespace) Delete(ctx context.Context, id object.ID) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	c := &change{namespace: n}
	if err := c.replace(id, func(b *pebble.Batch) { _ = b.Delete(n.key(id), nil) }); err != nil {
		return fmt.Errorf("delete %s: %w", id, err)
	}
	return nil
}
