package blobcache

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

func FuzzUsage(f *testing.F) {
	f.Add(binary.BigEndian.AppendUint64([]byte(usageMagic), 1<<20))
	f.Fuzz(func(t *testing.T, body []byte) {
		fsys := vfs.NewMem()
		if err := vfs.WriteFile(fsys, "/usage", binary.BigEndian.AppendUint64(slices.Clone(body), xxhash.Sum64(body)), 0o666); err != nil {
			t.Fatal(err)
		}
		file, err := vfs.Open(fsys, "/usage")
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		if used, ok := readUsage(file); ok && used < 0 {
			t.Errorf("%d bytes are in use", used)
		}
	})
}
