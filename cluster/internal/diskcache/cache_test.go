package diskcache

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"strings"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
)

// remote has the same three chunks under every key.
type remote struct {
	content []byte
	object  Object
	idle    []pack.File // What CloseIdle closes, oldest first.
}

func newRemote(t *testing.T) *remote {
	r := &remote{content: gittest.Noise(1, 2*chunkSize+5)}
	var err error
	r.object, err = r.cache(t, vfs.NewMem()).Add(Object{Key: "sums", Size: int64(len(r.content))}, bytes.NewReader(r.content))
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *remote) named(key any) Object {
	o := r.object
	o.Key = fmt.Sprint(key)
	return o
}

func (r *remote) cache(t *testing.T, fsys vfs.FS) *Cache {
	fetch := func(_ context.Context, _ string, offset, length int64) (io.ReadCloser, error) {
		return io.NopCloser(bytes.NewReader(r.content[offset:][:length])), nil
	}
	c, err := Open(t.Context(), fsys, "/cache", Options{Limit: 1 << 30, Fetch: fetch, CloseIdle: r.closeIdle})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func (r *remote) closeIdle() bool {
	if len(r.idle) == 0 {
		return false
	}
	_ = r.idle[0].Close()
	r.idle = r.idle[1:]
	return true
}

func (r *remote) whole(t *testing.T, c *Cache, key any) pack.File {
	t.Helper()
	f, err := c.Whole(t.Context(), r.named(key))
	if err != nil {
		t.Fatal(err)
	}
	r.verify(t, f)
	return f
}

func (r *remote) verify(t *testing.T, f pack.File) {
	t.Helper()
	got := make([]byte, len(r.content)+1)
	n, err := f.ReadAt(got, 0)
	if err != io.EOF || !bytes.Equal(got[:n], r.content) {
		t.Fatalf("read %d of %d bytes: %v", n, len(r.content), err)
	}
}

// A quota shows only when a write fails.
func TestOwnWriteMeetsQuota(t *testing.T) {
	r, disk := newRemote(t), vfstest.NewDisk()
	c := r.cache(t, disk)
	_ = r.whole(t, c, "old").Close()
	disk.OnCall(func(call vfstest.Call) error {
		if call.Op == "write" && strings.Contains(call.Path, "new") {
			return syscall.ENOSPC
		}
		return nil
	})
	r.whole(t, c, "new-whole")
	r.verify(t, c.Ranged(r.named("new-ranged"), func() {}))
	if c.Has("old") {
		t.Error("the cache gave nothing back")
	}
}

func TestReserveIsRestoredOnOpening(t *testing.T) {
	r, disk := newRemote(t), vfstest.NewSmall(vfs.NewMem(), "/", 100<<20)
	c := r.cache(t, disk)
	for i := range 4 {
		_ = r.whole(t, c, i).Close()
	}
	c.Close()
	disk.Resize(disk.Used())
	r.cache(t, disk)
	if got, want := disk.Used(), 3*r.object.Size; got != want {
		t.Errorf("the cache has %d bytes, want %d", got, want)
	}
}

func TestIdleFilesAreBounded(t *testing.T) {
	r := newRemote(t)
	c := r.cache(t, vfs.NewMem())
	for i := range maxDescriptors + 5 {
		f := c.Ranged(r.named(i), func() {})
		r.idle = append(r.idle, f)
	}
	if len(r.idle) != maxDescriptors {
		t.Errorf("%d ranged files are open, want %d", len(r.idle), maxDescriptors)
	}

	r.idle = nil
	c = r.cache(t, vfstest.NewSmall(vfs.NewMem(), "/", 1))
	fit := int(maxInMemory / r.object.Size)
	for i := range fit + 2 {
		f := r.whole(t, c, i)
		r.idle = append(r.idle, f)
	}
	if len(r.idle) != fit {
		t.Errorf("%d files are in memory, want %d", len(r.idle), fit)
	}
}
