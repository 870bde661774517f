package pebbleodb

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

type namespace struct {
	*store
	prefix []byte
}

func (n *namespace) key(id object.ID) []byte { return slices.Concat(n.prefix, id.Bytes()) }

func (n *namespace) stripe(id object.ID) *sync.RWMutex { return &n.stripes[id.Bytes()[0]] }

// lookup reads an object's record. The caller holds the object's stripe.
func (n *namespace) lookup(id object.ID) (r record, found bool, err error) {
	key := n.key(id)
	err = n.read(func(db *pebble.DB) (err error) {
		found, err = view(db, key, func(value []byte) (err error) {
			r, err = decodeRecord(id, key, value)
			return err
		})
		return err
	})
	return r, found && err == nil, err
}

func (n *namespace) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	var infos []object.Info
	for _, id := range ids {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		n.stripe(id).RLock()
		r, found, err := n.lookup(id)
		n.stripe(id).RUnlock()
		if err != nil {
			return nil, fmt.Errorf("stat %s: %w", id, err)
		}
		if found {
			infos = append(infos, r.Info)
		}
	}
	return infos, nil
}

func (n *namespace) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	n.stripe(id).RLock()
	defer n.stripe(id).RUnlock()
	r, found, err := n.lookup(id)
	if err != nil {
		return nil, fmt.Errorf("get %s: %w", id, err)
	}
	if !found {
		return nil, &object.NotFoundError{ID: id}
	}
	n.pin(r.serial)
	var chunk []byte
	var offset int64
	next := func() (_ []byte, err error) {
		if offset == r.Size {
			return nil, io.EOF
		}
		chunk, err = n.readChunk(chunk, r, offset)
		offset += int64(len(chunk))
		return chunk, err
	}
	return odbio.Stream(ctx, r.Info, next, func() error { n.unpin(r); return nil }), nil
}

func (d *store) readChunk(buf []byte, r record, offset int64) ([]byte, error) {
	key := r.serial.chunkKey(offset / chunkSize)
	err := d.read(func(db *pebble.DB) error {
		found, err := view(db, key, func(value []byte) (err error) {
			buf, err = d.codec.decode(buf, key, value, int(min(r.Size-offset, chunkSize)))
			return err
		})
		if !found && err == nil {
			return odbio.Corruptf("the chunk at byte %d is missing", offset)
		}
		return err
	})
	return buf, err
}
