package pack

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

// largeFiles is a source of blobs that counts how often they are opened.
type largeFiles struct {
	objects []hinted
	content map[object.ID][]byte
	opens   atomic.Int64
}

// newLargeFiles makes files of noise. Similar ones differ in their last eighth.
func newLargeFiles(count, size int, onePath, similar bool) *largeFiles {
	files := &largeFiles{content: map[object.ID][]byte{}}
	common := gittest.Noise(255, size*7/8)
	for i := range count {
		content := gittest.Noise(byte(i), size)
		if similar {
			copy(content, common)
		}
		id, _ := object.SHA1.Hash(object.TypeBlob, content)
		name := fmt.Sprint(i)
		if onePath {
			name = "file"
		}
		files.content[id] = content
		files.objects = append(files.objects, hinted{object.Info{ID: id, Type: object.TypeBlob, Size: int64(size)}, NameHint(0, []byte(name))})
	}
	return files
}

func (f *largeFiles) builder(cache *Cache) *Builder {
	b := NewBuilder(object.SHA1, func(_ context.Context, id object.ID) (*object.Reader, error) {
		f.opens.Add(1)
		info := object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(f.content[id]))}
		return readerOf(info, bytes.NewReader(f.content[id])), nil
	}, &BuildOptions{Cache: cache})
	for _, o := range f.objects {
		b.Add(o.Info, o.hint)
	}
	return b
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // The first only moves what pools hold to their second list.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// slowReceiver takes a second of fake time over each MiB. After every fourth, it
// notes what the stalled build holds.
type slowReceiver struct {
	memory                *searchMemory
	received              int
	peakHeap, peakGranted int64
}

func (r *slowReceiver) Write(p []byte) (int, error) {
	before := r.received >> 20
	r.received += len(p)
	if r.received>>20 == before {
		return len(p), nil
	}
	time.Sleep(time.Second)
	if r.received>>22 != before>>2 {
		r.peakHeap = max(r.peakHeap, liveHeap())
		r.memory.mu.Lock()
		r.peakGranted = max(r.peakGranted, r.memory.granted)
		r.memory.mu.Unlock()
	}
	return len(p), nil
}

func TestSlowReceiverHoldsLittleAndGetsTheSamePack(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	for _, c := range []struct {
		name             string
		count, size      int
		onePath, similar bool
	}{
		{name: "large files", count: 2, size: 9 << 20},
		{name: "large versions", count: 2, size: 9 << 20, onePath: true},
		{name: "large copies", count: 3, size: 3 << 20, similar: true},
		{name: "many files", count: 70, size: 200 << 10},
		{name: "many versions", count: 24, size: 1 << 20, onePath: true, similar: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			files := newLargeFiles(c.count, c.size, c.onePath, c.similar)
			var fast bytes.Buffer
			want, err := files.builder(nil).Write(t.Context(), &fast)
			if err != nil || c.similar && want.Deltas != c.count-1 {
				t.Fatalf("%d deltas among %d files: %v", want.Deltas, c.count, err)
			}
			gittest.Init(t, "--bare").Pipe(fast.Bytes(), "index-pack", "--stdin")

			synctest.Test(t, func(t *testing.T) {
				cache := NewCache(0)
				receiver := &slowReceiver{memory: &cache.search}
				files.opens.Store(0)
				fast = bytes.Buffer{}
				before := liveHeap()
				got, err := files.builder(cache).Write(t.Context(), receiver)
				if err != nil || got != want {
					t.Fatalf("wrote %+v, want %+v: %v", got, want, err)
				}
				if held := receiver.peakHeap - before; held > 10<<20 || receiver.peakGranted > 0 {
					t.Errorf("a stalled build holds %d KiB, and %d bytes of the total", held>>10, receiver.peakGranted)
				}
				if opens := files.opens.Load(); !c.onePath && !c.similar && opens != int64(c.count) {
					t.Errorf("%d unrelated files were opened %d times", c.count, opens)
				}
				if left := cache.search.granted + cache.search.readAhead.Load(); left != 0 {
					t.Errorf("a finished build holds %d bytes of the total", left)
				}
			})
		})
	}
}

func TestFailedBuildReturnsItsMemory(t *testing.T) {
	cache := NewCache(0)
	reader, writer := io.Pipe()
	go func() {
		_, _ = io.CopyN(io.Discard, reader, 1<<20)
		_ = reader.Close()
	}()
	_, err := newLargeFiles(3, 3<<20, true, false).builder(cache).Write(t.Context(), writer)
	if left := cache.search.granted + cache.search.readAhead.Load(); !errors.Is(err, io.ErrClosedPipe) || left != 0 {
		t.Errorf("a failed build holds %d bytes of the total: %v", left, err)
	}
}

func TestSearchesWaitForTheTotalUnlessItIsStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var memory searchMemory
		var started atomic.Int64
		total := searchMemoryPerCore * cores()
		for range 4 {
			go func() {
				if memory.acquire(t.Context(), total) == nil {
					started.Add(1)
				}
			}()
		}
		want := func(n int64, when string) {
			synctest.Wait()
			if got := started.Load(); got != n {
				t.Fatalf("%s, %d have started, want %d", when, got, n)
			}
		}
		for range 10 {
			time.Sleep(stuckAfter / 3)
			memory.finished.Add(1)
		}
		want(1, "while the holder works")
		memory.release(total)
		want(2, "after a release")
		time.Sleep(2 * stuckAfter)
		want(3, "when the holder is stuck")
	})
}
