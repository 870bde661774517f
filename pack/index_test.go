package pack

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

// spreadIndex lists n objects that lie so many bytes apart.
func spreadIndex(t testing.TB, n int, gap int64) (l *listing, idx []byte) {
	var entries []indexEntry
	for i := range n {
		id := idOfBlob(fmt.Sprint(i))
		if i%3 == 0 { // A crowd that spoils any guess from the first bytes.
			id = object.SHA1.ID(append(bytes.Repeat([]byte{0x7f}, 9), id.Bytes()...))
		}
		entries = append(entries, indexEntry{packHeaderSize + int64(i)*gap, uint32(i), id})
	}
	var buf bytes.Buffer
	l = newListing(object.SHA1, entries)
	noError(t, l.writeIndex(&buf, idOfBlob("pack")))
	return l, buf.Bytes()
}

func TestIndexOfAHugePack(t *testing.T) {
	const n, gap = 20_000, 1 << 20
	l, idx := spreadIndex(t, n, gap)
	x, err := parseIndex("idx", object.SHA1, idx)
	noError(t, err)
	var lines strings.Builder
	for pos := range n {
		fmt.Fprintf(&lines, "%d %s (%08x)\n", x.Offset(pos), x.ID(pos), x.crc(pos))
	}
	if string(gittest.Init(t).Pipe(idx, "show-index")) != lines.String() {
		t.Error("git reads the index differently")
	}
	o, err := newOrder(x, nil, n*gap)
	noError(t, err)
	ids := make([]object.ID, n)
	for rank, e := range l.entries {
		ids[rank] = e.id
		if pos, ok := x.Find(e.id); !ok || x.Offset(pos) != e.offset || o.Rank(pos) != rank || o.Pos(rank) != pos {
			t.Fatalf("rank %d is at position %d, found %t", rank, pos, ok)
		}
	}
	slices.SortFunc(ids, object.ID.Compare)
	for i := range n {
		absent := idOfBlob(fmt.Sprint(-i - 1))
		want, _ := slices.BinarySearchFunc(ids, absent, object.ID.Compare)
		if pos, ok := x.Find(absent); ok || pos != want {
			t.Fatalf("Find(%s) = %d, %t, want %d", absent, pos, ok, want)
		}
	}
}

func TestOrderUsesTheReverseIndexInPlace(t *testing.T) {
	l, idx := spreadIndex(t, 100, 50)
	var rev bytes.Buffer
	noError(t, l.writeRev(&rev, idOfBlob("pack")))
	x, err := parseIndex("idx", object.SHA1, idx)
	noError(t, err)
	o, err := newOrder(x, rev.Bytes(), 5000)
	if noError(t, err); &o.positions[0] != &rev.Bytes()[revHeaderSize] {
		t.Error("the order was computed")
	}
}

func FuzzIndex(f *testing.F) {
	for _, gap := range []int64{10, 1 << 31} {
		l, idx := spreadIndex(f, 3, gap)
		var rev bytes.Buffer
		noError(f, l.writeRev(&rev, idOfBlob("pack")))
		f.Add(idx, rev.Bytes())
	}
	f.Add(make([]byte, fanoutSize+40), []byte{})
	f.Fuzz(func(t *testing.T, idx, rev []byte) {
		x, err := parseIndex("idx", object.SHA1, idx)
		if err != nil {
			return
		}
		o, err := newOrder(x, rev, 1<<33)
		for pos := range x.Len() {
			if at, ok := x.Find(x.ID(pos)); ok && x.ID(at) != x.ID(pos) || err == nil && o.Pos(o.Rank(pos)) != pos {
				t.Fatalf("position %d is confused with another", pos)
			}
		}
	})
}

// Whichever byte of the fan-out or the ids is wrong, a miss that it causes is
// suspect. In a sound index no miss is, so none costs a full check.
func TestDamageMakesAMissSuspect(t *testing.T) {
	entries := make([]indexEntry, 600)
	for i := range entries {
		entries[i] = indexEntry{offset: int64(packHeaderSize + i), id: idOfBlob(fmt.Sprint(i))}
	}
	var file bytes.Buffer
	noError(t, newListing(object.SHA1, entries).writeIndex(&file, entries[0].id))
	data := file.Bytes()
	sound, err := parseIndex("p.idx", object.SHA1, slices.Clone(data))
	noError(t, err)
	for i := range 1000 {
		if id := idOfBlob(fmt.Sprint("absent", i)); sound.suspect(id) {
			t.Errorf("%s is suspect in a sound index", id)
		}
	}
	misses := 0
	for at := 8; at < 8+fanoutSize+100*20; at++ {
		data[at] ^= 1 << (at / 4 % 8)
		x, err := parseIndex("p.idx", object.SHA1, data)
		for pos := 0; err == nil && pos < sound.Len(); pos++ {
			if _, ok := x.Find(sound.ID(pos)); !ok {
				if misses++; !x.suspect(sound.ID(pos)) || x.VerifyMiss(sound.ID(pos)) == nil {
					t.Fatalf("byte %d hides %s", at, sound.ID(pos))
				}
			}
		}
		data[at] ^= 1 << (at / 4 % 8)
	}
	if misses < 100*20 {
		t.Errorf("only %d misses", misses)
	}
}
