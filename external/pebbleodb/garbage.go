package pebbleodb

import (
	"errors"
	"io/fs"
	"math"

	"github.com/cockroachdb/pebble/v2"
)

// A pin keeps one object's chunks from being deleted while they are read. A Pebble
// snapshot would do that too, but would keep all other garbage as well, and
// would hold up Close and recovery.
type pin struct {
	readers   int
	discarded bool
}

// pin counts a new reader of some chunks. The caller holds the object's stripe.
func (d *store) pin(s serial) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.pins[s] == nil {
		d.pins[s] = &pin{}
	}
	d.pins[s].readers++
}

// unpin ends a reader. The last one reclaims chunks that were discarded meanwhile.
func (d *store) unpin(r record) {
	d.mu.Lock()
	p := d.pins[r.serial]
	p.readers--
	last := p.readers == 0
	if last {
		delete(d.pins, r.serial)
	}
	d.mu.Unlock()
	if last && p.discarded {
		d.reclaim(r.serial, r.Size)
	}
}

// discard reclaims a record's chunks once nobody reads them.
func (d *store) discard(r record) {
	d.mu.Lock()
	p := d.pins[r.serial]
	if p != nil {
		p.discarded = true
	}
	d.mu.Unlock()
	if p == nil {
		d.reclaim(r.serial, r.Size)
	}
}

// reclaim deletes chunks that hold at most size bytes, if they are marked as
// garbage. Only the mark can tell, because a commit that failed may still have
// happened. What it cannot delete waits for the next sweep.
func (d *store) reclaim(s serial, size int64) {
	var marked bool // Most large puts end here, and need no writable session.
	err := d.read(func(db *pebble.DB) (err error) {
		marked, err = view(db, s.garbageKey(), func([]byte) error { return nil })
		return err
	})
	if err != nil || !marked {
		d.warn(err)
		return
	}
	chunks := pebble.KeyRange{Start: s.chunkKey(0), End: s.chunkKey(math.MaxInt64)}
	d.warn(d.db.Reclaim(chunks, size, func(db *pebble.DB) error {
		// The mark is looked at again, because this may be another session.
		if marked, err := view(db, s.garbageKey(), func([]byte) error { return nil }); !marked {
			return err
		}
		b := db.NewBatch()
		defer b.Close()
		if size <= chunkSize { // Many range deletions would slow every read.
			_ = b.Delete(chunks.Start, nil)
		} else {
			_ = b.DeleteRange(chunks.Start, chunks.End, nil)
		}
		_ = b.Delete(s.garbageKey(), nil)
		return b.Commit(pebble.NoSync)
	}))
}

// sweep reclaims all garbage. No put may be in progress.
func (d *store) sweep() {
	var marked []serial
	err := d.read(func(db *pebble.DB) error {
		marked = nil
		it, err := db.NewIter(&pebble.IterOptions{LowerBound: []byte{garbagePrefix}, UpperBound: []byte{garbagePrefix + 1}})
		if err != nil {
			return err
		}
		for it.First(); it.Valid(); it.Next() {
			if s := it.Key()[1:]; len(s) == len(serial{}) {
				marked = append(marked, serial(s))
			}
		}
		return it.Close()
	})
	d.warn(err)
	for _, s := range marked {
		d.reclaim(s, math.MaxInt64)
	}
}

func (d *store) warn(err error) {
	if err != nil && !errors.Is(err, fs.ErrClosed) {
		d.logger.Warn("unused chunks stay until the database is next opened", "error", err)
	}
}
