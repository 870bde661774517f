package pebbleodb

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

const (
	// listPage is how many records a list reads at a time. Paging keeps the
	// caller's loop from holding an iterator, which would hold up Close.
	listPage = 1024

	// maxNamed is how many damaged records a list's error names.
	maxNamed = 100
)

// List goes on past damaged records, and ends with an error that names them.
func (n *namespace) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return odbio.Seq(ctx, func(emit func(object.Info) error) error {
		var damaged []string
		for from := n.prefix; from != nil; {
			var p page
			err := n.read(func(db *pebble.DB) (err error) {
				p, err = n.readPage(db, from)
				return err
			})
			if err != nil {
				return fmt.Errorf("list: %w", err)
			}
			for _, info := range p.objects {
				if err := emit(info); err != nil {
					return err
				}
			}
			damaged = append(damaged, p.damaged...)
			from = p.next
		}
		return damageError(damaged)
	})
}

func damageError(damaged []string) error {
	if len(damaged) == 0 {
		return nil
	}
	names := strings.Join(damaged[:min(len(damaged), maxNamed)], ", ")
	if len(damaged) > maxNamed {
		names += fmt.Sprintf(" and %d more", len(damaged)-maxNamed)
	}
	return fmt.Errorf("list: %w", odbio.Corruptf("damaged records were left out: %s", names))
}

// A page is a part of a list.
type page struct {
	objects []object.Info
	damaged []string // Describes what could not be read.
	next    []byte   // The key at which the next page starts, or nil after the last.
}

// readPage reads up to listPage records, from a key on.
func (n *namespace) readPage(db *pebble.DB, from []byte) (page, error) {
	end := slices.Concat(n.prefix, bytes.Repeat([]byte{0xff}, object.SHA256.Size()+1))
	it, err := db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: end})
	if err != nil {
		return page{}, err
	}
	defer it.Close()
	var p page
	last := slices.Clone(from)
	for it.First(); it.Valid(); it.Next() {
		if len(p.objects)+len(p.damaged) == listPage {
			p.next = slices.Clone(it.Key())
			return p, nil
		}
		last = append(last[:0], it.Key()...)
		id, ok := parseID(it.Key()[len(n.prefix):])
		if !ok {
			p.damaged = append(p.damaged, fmt.Sprintf("the key %x", it.Key()))
			continue
		}
		value, err := it.ValueAndErr()
		if err != nil {
			return page{}, err
		}
		r, err := decodeRecord(id, it.Key(), value)
		if err != nil {
			p.damaged = append(p.damaged, id.String())
			continue
		}
		p.objects = append(p.objects, r.Info)
	}
	if !pebble.IsCorruptionError(it.Error()) {
		return p, it.Error()
	}
	p.next, err = n.firstReadableKey(it, last)
	p.damaged = append(p.damaged, n.describeGap(last, p.next))
	return p, err
}

// firstReadableKey finds the way past a damaged block of a table, which Pebble's
// iterator cannot step over. It returns the first key after the damage that
// follows last, or nil if there is none.
//
// A seek fails if it lands in the damage, and works if it lands beyond. So the
// search takes ever longer strides until a seek works, and then bisects. Ids are
// hashes, so their first eight bytes tell them apart.
func (n *namespace) firstReadableKey(it *pebble.Iterator, last []byte) ([]byte, error) {
	var found []byte
	var failure error
	readable := func(position uint64) bool {
		valid := it.SeekGE(binary.BigEndian.AppendUint64(slices.Clone(n.prefix), position))
		if pebble.IsCorruptionError(it.Error()) {
			return false
		}
		found, failure = nil, cmp.Or(failure, it.Error())
		if valid {
			found = slices.Clone(it.Key())
		}
		return true
	}
	var start [8]byte
	copy(start[:], last[len(n.prefix):])
	bad := binary.BigEndian.Uint64(start[:])
	var good uint64
	for stride := uint64(1) << 40; ; stride *= 2 {
		if bad == math.MaxUint64 {
			return nil, nil
		}
		good = bad + min(stride, math.MaxUint64-bad)
		if readable(good) {
			break
		}
		bad = good
		stride = min(stride, 1<<62)
	}
	for good-bad > 1 {
		middle := bad + (good-bad)/2
		if readable(middle) {
			good = middle
		} else {
			bad = middle
		}
	}
	return found, failure
}

// describeGap names the ids between two keys. The second may be nil.
func (n *namespace) describeGap(after, before []byte) string {
	text := "a block of them"
	if len(after) > len(n.prefix) {
		text += fmt.Sprintf(" after %x", after[len(n.prefix):])
	}
	if before != nil {
		text += fmt.Sprintf(" before %x", before[len(n.prefix):])
	}
	return text
}

func parseID(raw []byte) (object.ID, bool) {
	for _, format := range []object.Format{object.SHA1, object.SHA256} {
		if len(raw) == format.Size() {
			return format.ID(raw), true
		}
	}
	return object.ID{}, false
}
