package odbprune

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/seal"
)

func FuzzMarks(f *testing.F) {
	m := Marks{vfs.NewMem(), "/marks", object.SHA1, []byte("12345678")}
	file := m.encode(marks{object.SHA1.ID(gittest.Noise(1, 20)): time.Unix(1, 2), object.SHA1.ID(gittest.Noise(2, 20)): time.Unix(3, 4)})
	f.Add(file[:len(file)-seal.SumSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		all := m.parse(seal.Close(slices.Clone(body)))
		if err := vfs.WriteFile(m.fs, m.path, m.encode(all), 0o666); err != nil {
			t.Fatal(err)
		}
		if again, err := m.read(); err != nil || !maps.EqualFunc(again, all, time.Time.Equal) {
			t.Errorf("%v became %v, %v", all, again, err)
		}
		for id := range all {
			if found, err := m.has(id); !found {
				t.Errorf("a search misses the mark of %s: %v", id, err)
			}
		}
	})
}
