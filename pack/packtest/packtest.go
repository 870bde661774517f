// Package packtest checks that a [pack.Store] keeps its contract. A store's
// whole test can be:
//
//	func TestStore(t *testing.T) {
//		packtest.Run(t, func(t *testing.T) pack.Store { return newStore(t) })
//	}
package packtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

// Run tests the stores that newStore makes, each of which must be empty. It
// cannot see whether what they publish would survive a power cut.
func Run(t *testing.T, newStore func(t *testing.T) pack.Store) {
	for _, test := range []struct {
		name string
		run  func(store)
	}{
		{"Empty", empty},
		{"RoundTrip", roundTrip},
		{"OpenFileOutlivesItsName", outlives},
		{"FailedPublish", failedPublish},
		{"BadNames", badNames},
		{"Canceled", canceled},
		{"LastFileAppearsLast", lastAppearsLast},
		{"ServesAPack", servesPack},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(store{newStore(t), t, t.Context()}) })
	}
}

type store struct {
	pack.Store
	t   *testing.T
	ctx context.Context
}

func upload(name, content string) pack.Upload {
	return pack.Upload{Name: name, Content: strings.NewReader(content), Size: int64(len(content))}
}

func (s store) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s store) publish(files ...pack.Upload) {
	s.t.Helper()
	s.must(s.Publish(s.ctx, files))
}

func (s store) open(name string) pack.File {
	s.t.Helper()
	f, err := s.Open(s.ctx, name)
	s.must(err)
	s.t.Cleanup(func() { s.must(f.Close()) })
	return f
}

// wantList compares the listing with strings of the form "NAME SIZE".
func (s store) wantList(want ...string) {
	s.t.Helper()
	infos, err := s.List(s.ctx)
	s.must(err)
	var got []string
	for _, info := range infos {
		got = append(got, fmt.Sprint(info.Name, " ", info.Size))
		if info.ModTime.IsZero() {
			s.t.Errorf("%s has no ModTime", info.Name)
		}
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("List = %q, want %q", got, want)
	}
}

func (s store) wantContent(name string, f pack.File, want string) {
	s.t.Helper()
	half := len(want) / 2
	tail := make([]byte, len(want)-half+1)
	if n, err := f.ReadAt(tail, int64(half)); !errors.Is(err, io.EOF) || string(tail[:n]) != want[half:] {
		s.t.Errorf("%s: ReadAt past the end = %d, %v, or the wrong bytes", name, n, err)
	}
	if f.Size() != int64(len(want)) {
		s.t.Errorf("%s: Size = %d, want %d", name, f.Size(), len(want))
	}
	data, err := f.Map()
	if errors.Is(err, errors.ErrUnsupported) && strings.HasSuffix(name, ".pack") {
		return
	}
	if err != nil || string(data) != want {
		s.t.Errorf("%s: Map = %d bytes, %v, or the wrong bytes", name, len(data), err)
	}
}

func (s store) wantAbsent(name string) {
	s.t.Helper()
	if _, err := s.Open(s.ctx, name); !errors.Is(err, fs.ErrNotExist) {
		s.t.Errorf("Open(%s) = %v, want fs.ErrNotExist", name, err)
	}
}

func empty(s store) {
	s.wantList()
	s.wantAbsent("pack-a.idx")
	s.must(s.Retire(s.ctx, []string{"pack-a.idx"}))
	s.publish()
	s.wantList()
}

func roundTrip(s store) {
	large := strings.Repeat("0123456789a", 100_000)
	s.publish(upload("pack-a.pack", large), upload("pack-a.keep", ""), upload("pack-a.idx", "index"))
	s.publish(pack.Upload{Name: "multi-pack-index", Content: strings.NewReader("only this"), Size: 4})
	s.wantList("multi-pack-index 4", "pack-a.idx 5", "pack-a.keep 0", "pack-a.pack 1100000")
	for name, want := range map[string]string{"pack-a.pack": large, "pack-a.keep": "", "pack-a.idx": "index", "multi-pack-index": "only"} {
		s.wantContent(name, s.open(name), want)
	}
	s.must(s.Retire(s.ctx, []string{"pack-a.idx", "pack-a.rev", "pack-a.pack"}))
	s.wantList("multi-pack-index 4", "pack-a.keep 0")
	s.wantAbsent("pack-a.pack")
}

func outlives(s store) {
	for _, name := range []string{"pack-a.pack", "pack-a.idx"} {
		s.publish(upload(name, "first"))
		ctx, cancel := context.WithCancel(s.ctx)
		first := store{s.Store, s.t, ctx}.open(name)
		cancel()
		s.publish(upload(name, "the second"))
		second := s.open(name)
		s.must(s.Retire(s.ctx, []string{name}))
		s.wantContent(name, first, "first")
		s.wantContent(name, second, "the second")
	}
}

func failedPublish(s store) {
	s.publish(upload("pack-a.pack", "old"))
	short := pack.Upload{Name: "pack-a.pack", Content: strings.NewReader("short"), Size: 100}
	if err := s.Publish(s.ctx, []pack.Upload{short, upload("pack-a.idx", "index")}); err == nil {
		s.t.Error("Publish took content shorter than its size")
	}
	s.wantList("pack-a.pack 3")
	s.wantContent("pack-a.pack", s.open("pack-a.pack"), "old")
}

func badNames(s store) {
	for _, name := range []string{"", "..", "../pack-a.idx", "a/b.idx", `a\b.idx`} {
		_, err := s.Open(s.ctx, name)
		if err == nil || s.Publish(s.ctx, []pack.Upload{upload(name, "x")}) == nil || s.Retire(s.ctx, []string{name}) == nil {
			s.t.Errorf("the name %q was accepted", name)
		}
	}
	s.wantList()
}

func canceled(s store) {
	s.publish(upload("pack-a.idx", "index"))
	ctx, cancel := context.WithCancel(s.ctx)
	cancel()
	_, listErr := s.List(ctx)
	_, openErr := s.Open(ctx, "pack-a.idx")
	for _, err := range []error{listErr, openErr, s.Publish(ctx, []pack.Upload{upload("pack-b.idx", "x")}), s.Retire(ctx, []string{"pack-a.idx"})} {
		if !errors.Is(err, context.Canceled) {
			s.t.Errorf("got %v, want context.Canceled", err)
		}
	}
	s.wantList("pack-a.idx 5")
}

func lastAppearsLast(s store) {
	var wg sync.WaitGroup
	defer wg.Wait()
	for i := range 8 {
		name, done := fmt.Sprint("pack-", i), make(chan struct{})
		wg.Go(func() {
			defer close(done)
			if err := s.Publish(s.ctx, []pack.Upload{upload(name+".pack", "pack"), upload(name+".idx", "index")}); err != nil {
				s.t.Error(err)
			}
		})
		for published := false; ; {
			f, err := s.Open(s.ctx, name+".idx")
			if err == nil {
				s.wantContent(name+".idx", f, "index")
				s.wantContent(name+".pack", s.open(name+".pack"), "pack")
				s.must(f.Close())
				break
			}
			if published {
				s.t.Fatal(err)
			}
			select {
			case <-done:
				published = true
			case <-time.After(100 * time.Microsecond):
			}
		}
	}
}

func servesPack(s store) {
	content := []byte("hello\n")
	id, err := object.SHA1.Hash(object.TypeBlob, content)
	s.must(err)
	var stream bytes.Buffer
	_, err = pack.WriteSingle(&stream, object.SHA1, object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(content))}, bytes.NewReader(content))
	s.must(err)
	staged, err := pack.Ingest(s.ctx, &stream, object.SHA1, s.t.TempDir(), nil)
	s.must(err)
	s.must(staged.Publish(s.ctx, s.Store))
	p, err := pack.Open(s.ctx, s.Store, staged.Name, object.SHA1, nil)
	s.must(err)
	defer p.Close()
	s.must(p.Verify(s.ctx))
	if _, got, err := p.Bytes(s.ctx, 0); err != nil || !bytes.Equal(got, content) {
		s.t.Errorf("Bytes = %q, %v", got, err)
	}
}
