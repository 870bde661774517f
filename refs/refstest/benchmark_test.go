package refstest_test

import (
	"encoding/binary"
	"fmt"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

const benchmarkRefs = 10_000

func numbered(i int) (name string, id object.ID) {
	raw := binary.BigEndian.AppendUint32(make([]byte, 16), uint32(i+1))
	return fmt.Sprintf("refs/tags/%03d/%02d", i/100, i%100), object.SHA1.ID(raw)
}

func BenchmarkStores(b *testing.B) {
	b.Run("store=memory", func(b *testing.B) { benchmarkStore(b, refs.NewMemory()) })
	b.Run("store=pebble", func(b *testing.B) { benchmarkStore(b, openPebble(b).Namespace("bench")) })
	for _, name := range []string{"files", "reftable"} {
		b.Run("store="+name, func(b *testing.B) {
			dir := b.TempDir()
			benchmarkStore(b, gitStores[name](vfs.OS{}, b, dir, dir, object.SHA1))
		})
	}
}

func benchmarkStore(b *testing.B, s refs.Store) {
	all := make([]refs.Update, benchmarkRefs)
	for i := range all {
		all[i].Name, all[i].New = numbered(i)
	}
	check(b, s.Apply(b.Context(), refs.Transaction{Updates: all}))
	run := func(name string, op func(b *testing.B, u refs.Update)) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				op(b, all[i*7919%len(all)])
			}
		})
	}
	run("Get", func(b *testing.B, u refs.Update) {
		if ref, err := s.Get(b.Context(), u.Name); err != nil || ref.ID != u.New {
			b.Fatal(ref, err)
		}
	})
	run("List100", func(b *testing.B, u refs.Update) {
		n := 0
		for _, err := range s.List(b.Context(), u.Name[:len(u.Name)-2]) {
			if n++; err != nil {
				b.Fatal(err)
			}
		}
		if n != 100 {
			b.Fatalf("listed %d refs", n)
		}
	})
	next := benchmarkRefs
	run("Update", func(b *testing.B, u refs.Update) {
		_, u.New = numbered(next)
		next, u.Force = next+1, true
		check(b, s.Apply(b.Context(), refs.Transaction{Updates: []refs.Update{u}}))
	})
}
