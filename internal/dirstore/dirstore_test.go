package dirstore

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func open(t testing.TB, fsys vfs.FS, dir, namespace string) *Store {
	s, err := Open(fsys, dir, namespace)
	blobtest.Check(t, err)
	return s
}

func TestConformance(t *testing.T) {
	odbtest.Run(t, func(t testing.TB) external.Backend { return open(t, vfs.OS{}, t.TempDir(), "") }, nil)
	odbtest.Run(t, func(t testing.TB) external.Backend { return open(t, vfs.NewMem(), "a/b", "x") }, &odbtest.Options{Format: object.SHA256})
	dir := t.TempDir()
	odbtest.RunNamespaces(t, func(name string) external.Backend { return open(t, vfs.OS{}, dir, name) })
}

func TestDamageIsNeverData(t *testing.T) {
	s := open(t, vfs.NewMem(), "odb", "")
	content := gittest.Noise(1, 2*chunkSize+10)
	id := blobtest.Put(t, s, content)
	good, err := vfs.ReadFile(s.fs, s.path(id))
	blobtest.Check(t, err)
	other, err := vfs.ReadFile(s.fs, s.path(blobtest.Put(t, s, []byte("other"))))
	blobtest.Check(t, err)

	damaged := [][]byte{nil, good[:10], good[:len(good)-1], append(bytes.Clone(good), 0), other}
	for _, at := range []int{0, 4, 5, 13, 14, 30, chunkSize + 25, 2 * chunkSize, len(good) - 1} {
		flipped := bytes.Clone(good)
		flipped[at] ^= 1
		damaged = append(damaged, flipped)
	}
	for i, data := range damaged {
		blobtest.Check(t, vfs.WriteFile(s.fs, s.path(id), data, 0o666))
		if _, err := blobtest.Get(t.Context(), s, id); !errors.Is(err, object.ErrCorrupt) || !strings.Contains(err.Error(), id.String()) {
			t.Errorf("damage %d: %v", i, err)
		}
	}
	blobtest.Put(t, s, content)
	blobtest.Expect(t, s, content)
}

func TestVanishedStoreIsNoMiss(t *testing.T) {
	s := open(t, vfs.NewMem(), "odb", "")
	id := blobtest.Put(t, s, []byte("x"))
	blobtest.Check(t, vfs.RemoveAll(s.fs, "odb"))
	_, getErr := s.Get(t.Context(), id)
	_, statErr := s.Stat(t.Context(), []object.ID{id})
	for _, err := range []error{getErr, statErr, s.Delete(t.Context(), id), blobtest.TryPut(t.Context(), s, []byte("y"))} {
		errtest.Says(t, err, "stat "+filepath.Join("odb", "shared"))
		if errors.Is(err, object.ErrNotFound) {
			t.Errorf("got %v", err)
		}
	}
}

func TestOpenSweepsAbandonedFiles(t *testing.T) {
	dir := t.TempDir()
	s := open(t, vfs.OS{}, dir, "")
	blobtest.Put(t, s, nil)
	for _, name := range []string{"abandoned", "locked", "young"} {
		f, err := s.fs.OpenFile(filepath.Join(s.tmp, tempPrefix+name), os.O_RDWR|os.O_CREATE, 0o666)
		blobtest.Check(t, err)
		if name != "young" {
			blobtest.Check(t, s.fs.Chtimes(f.Name(), time.Now().Add(-2*abandonedAfter)))
		}
		if name != "locked" {
			f.Close()
			continue
		}
		defer f.Close()
		_, err = f.TryLock(true)
		blobtest.Check(t, err)
	}
	open(t, vfs.OS{}, dir, "")
	if left, _ := os.ReadDir(s.tmp); len(left) != 2 || left[0].Name() != tempPrefix+"locked" {
		t.Errorf("left: %v", left)
	}
}

// sample is the blob "hello\n" in version 1 of the format.
const helloV1 = "474b4f42010300000000000000060dc188b76ad721fa68656c6c6f0a9e36a922d0193ae2"

func TestVersion1IsRead(t *testing.T) {
	data, _ := hex.DecodeString(helloV1)
	s := open(t, vfs.NewMem(), "odb", "app")
	blobtest.Check(t, vfs.MkdirAll(s.fs, "odb/ns-app/ce"))
	blobtest.Check(t, vfs.WriteFile(s.fs, "odb/ns-app/ce/013625030ba8dba906f756967f9e9ca394464a", data, 0o666))
	blobtest.Expect(t, s, []byte("hello\n"))
}

// Whatever decodes is what encoding would have written.
func FuzzDecode(f *testing.F) {
	data, _ := hex.DecodeString(helloV1)
	f.Add(data)
	f.Add(data[:headerSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		d, err := newDecoder(bytes.NewReader(data), "file", blobtest.Info([]byte("hello\n")).ID)
		if err != nil {
			return
		}
		if chunk, err := d.next(); err == nil && d.left == 0 {
			var again bytes.Buffer
			blobtest.Check(t, encode(context.Background(), &again, d.info, bytes.NewReader(chunk)))
			if !bytes.HasPrefix(data, again.Bytes()) {
				t.Errorf("%x decodes, but encodes as %x", data, &again)
			}
		}
	})
}
