package pebbleodb

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"iter"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/gitkeel/gitkeel/external/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

// listPage is how many records a list reads at a time.
const listPage = 1024

type namespace struct {
	*store
	prefix []byte
}

func (n *namespace) key(id object.ID) []byte { return slices.Concat(n.prefix, id.Bytes()) }

func (n *namespace) stripe(id object.ID) *sync.RWMutex { return &n.stripes[id.Bytes()[0]] }

// lookup is called with the stripe held.
func (n *namespace) lookup(id object.ID) (r record, found bool, err error) {
	key := n.key(id)
	err = n.do(func(db *pebble.DB) (err error) {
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
	} else if !found {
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
	err := d.do(func(db *pebble.DB) error {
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

func (n *namespace) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return odbio.Seq(ctx, func(emit func(object.Info) error) error {
		for from := n.prefix; ; {
			page, err := n.page(from)
			if err != nil {
				return fmt.Errorf("list: %w", err)
			}
			for _, info := range page {
				if err := emit(info); err != nil {
					return err
				}
			}
			if len(page) < listPage {
				return nil
			}
			from = append(n.key(page[len(page)-1].ID), 0)
		}
	})
}

// page returns the objects from a key on. Paging keeps the caller's loop from
// holding an iterator, and so from holding up Close.
func (n *namespace) page(from []byte) (infos []object.Info, err error) {
	end := slices.Concat(n.prefix, bytes.Repeat([]byte{0xff}, object.SHA256.Size()+1))
	err = n.do(func(db *pebble.DB) error {
		it, err := db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: end})
		if err != nil {
			return err
		}
		defer it.Close()
		for it.First(); it.Valid() && len(infos) < listPage; it.Next() {
			raw, format := it.Key()[len(n.prefix):], object.SHA1
			if len(raw) == object.SHA256.Size() {
				format = object.SHA256
			} else if len(raw) != format.Size() {
				return odbio.Corruptf("the key %x holds no id", it.Key())
			}
			value, err := it.ValueAndErr()
			if err != nil {
				return err
			}
			r, err := decodeRecord(format.ID(raw), it.Key(), value)
			if err != nil {
				return err
			}
			infos = append(infos, r.Info)
		}
		return it.Error()
	})
	return infos, err
}
