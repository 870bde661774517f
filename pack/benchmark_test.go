package pack

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/gitkeel/gitkeel/object"
)

// evenIndex returns an index of n blobs, their ids, and as many absent ids.
func evenIndex(t testing.TB, n int) (x *Index, present, absent []object.ID) {
	entries := make([]indexEntry, n)
	for i := range entries {
		present, absent = append(present, idOfBlob(fmt.Sprint(i))), append(absent, idOfBlob(fmt.Sprint(-i-1)))
		entries[i] = indexEntry{packHeaderSize + int64(i)*100, 0, present[i]}
	}
	var idx bytes.Buffer
	noError(t, newListing(object.SHA1, entries).writeIndex(&idx, idOfBlob("pack")))
	x, err := parseIndex("idx", object.SHA1, idx.Bytes())
	noError(t, err)
	return x, present, absent
}

func TestIndexLookupDoesNotAllocate(t *testing.T) {
	x, present, absent := evenIndex(t, 1000)
	if n := testing.AllocsPerRun(5, func() {
		for i, id := range present {
			if pos, ok := x.Find(id); !ok || x.Offset(pos) != packHeaderSize+int64(i)*100 {
				t.Fatalf("%s is at position %d, found %t", id, pos, ok)
			}
			if _, ok := x.Find(absent[i]); ok {
				t.Fatalf("found %s", absent[i])
			}
		}
	}); n != 0 {
		t.Errorf("2,000 lookups made %v allocations", n)
	}
}

func BenchmarkIndexFind(b *testing.B) {
	x, present, absent := evenIndex(b, 500_000)
	run := func(ids []object.ID, want bool) func(*testing.B) {
		return func(b *testing.B) {
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if _, ok := x.Find(ids[i%len(ids)]); ok != want {
					b.Fatalf("%s: found %t", ids[i%len(ids)], ok)
				}
			}
		}
	}
	b.Run("present", run(present, true))
	b.Run("absent", run(absent, false))
}
