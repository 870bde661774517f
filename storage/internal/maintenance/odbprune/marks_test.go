package odbprune

import (
	"bytes"
	"maps"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/checksummed"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/repolock"
)

func fileFor(namespace string) Marks {
	return MarksOf(repolock.Locks{FS: vfs.NewMem()}, object.SHA256, &odb.Policy{Name: "media", URL: "dir:x", Namespace: namespace})
}

var sample = marks{object.SHA256.ID(bytes.Repeat([]byte{1}, 32)): time.Unix(1, 2), object.SHA256.ID(bytes.Repeat([]byte{2}, 32)): time.Unix(3, 4)}

func TestDoubtfulMarksCountAsNone(t *testing.T) {
	m := fileFor("a")
	file := m.encode(sample)
	if got := m.parse(file); !maps.Equal(got, sample) {
		t.Errorf("read %v", got)
	}
	if got := fileFor("b").parse(file); len(got) > 0 {
		t.Errorf("another store's marks read as %v", got)
	}
	for i := range file {
		bad := bytes.Clone(file)
		if bad[i] ^= 1; len(m.parse(bad)) > 0 {
			t.Errorf("damage at %d went unnoticed", i)
		}
	}
}

func FuzzMarks(f *testing.F) {
	m := fileFor("a")
	file := m.encode(sample)
	f.Add(file[:len(file)-checksummed.SumSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		if got := m.parse(checksummed.AppendSum(bytes.Clone(body))); !maps.Equal(got, m.parse(m.encode(got))) {
			t.Errorf("%q read as %v", body, got)
		}
	})
}
