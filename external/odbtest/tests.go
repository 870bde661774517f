package odbtest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"strconv"
	"sync"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/object"
)

// multiChunkSize is a size that spans a few chunks in most backends.
const multiChunkSize = 1<<20 + 4321

func (s suite) missing() {
	s.holds()
	s.lacks(s.blob([]byte("absent")))
	s.lacks(s.blob(nil))
	found, err := s.backend.Stat(s.Context(), nil)
	s.check(err)
	s.same("Stat of nothing", found, nil)
}

func (s suite) contents() {
	var all []sample
	for _, size := range []int{0, 1, 65516, 65517, 256<<10 - 1, 256 << 10, 256<<10 + 1, 1 << 20, 9<<20 + 1} {
		all = append(all, s.blob(noise(size, size)))
	}
	for _, text := range []string{"status=success\n", "status=error\n", "size=1\n", "0000", "blob 0\x00", "\r\n"} {
		all = append(all, s.blob([]byte(text)))
	}
	all = append(all,
		s.blob(append(noise(1, 65516), "status=abort\n"...)),
		s.blob(bytes.Repeat([]byte("compressible "), multiChunkSize/10)),
		s.blob(slices.Concat(make([]byte, 300<<10), noise(2, 300<<10))),
	)
	for i, o := range all {
		// Sources differ in how much they give at once, and in when they say EOF.
		wrap := []func(io.Reader) io.Reader{iotest.DataErrReader, iotest.HalfReader}[i%2]
		s.check(s.backend.Put(s.Context(), o.Info, wrap(bytes.NewReader(o.content))))
	}
	s.holds(all...)

	r, err := s.backend.Get(s.Context(), all[2].ID)
	s.check(err)
	s.check(errors.Join(iotest.TestReader(r, all[2].content), r.Close()))
}

func (s suite) types() {
	var kept []sample
	for _, t := range []object.Type{object.TypeTree, object.TypeCommit, object.TypeTag} {
		o := s.sample(t, []byte("a backend does not look inside"))
		if !s.opts.BlobsOnly {
			s.put(o)
			kept = append(kept, o)
			continue
		}
		if err := s.tryPut(o); !errors.Is(err, errors.ErrUnsupported) {
			s.Fatalf("Put of a %s: %v, want errors.ErrUnsupported", t, err)
		}
	}
	s.holds(kept...)
}

func (s suite) many() {
	var kept []sample
	var ids []object.ID
	var want []object.Info
	for i := range 200 {
		o := s.blob([]byte(strconv.Itoa(i)))
		ids = append(ids, o.ID)
		if i%8 == 0 {
			kept, want = append(kept, o), append(want, o.Info)
		}
	}
	s.put(kept...)
	given := slices.Clone(ids)
	found, err := s.backend.Stat(s.Context(), given)
	s.check(err)
	s.same("Stat", found, want)
	if !slices.Equal(given, ids) {
		s.Fatal("Stat changed its argument")
	}
	// A loop may use the backend, and may stop early.
	for info, err := range s.backend.List(s.Context()) {
		s.check(err)
		s.put(kept[slices.IndexFunc(kept, func(o sample) bool { return o.Info == info })])
		break
	}
	s.holds(kept...)
}

func (s suite) putAgain() {
	small, large := s.blob([]byte("small")), s.blob(noise(1, multiChunkSize))
	s.put(small, large, small, large)
	s.holds(small, large)
}

func (s suite) failedPut() {
	broken := errors.New("the source failed")
	var kept []sample
	for _, size := range []int{0, 10, multiChunkSize} {
		o := s.blob(noise(size, size))
		failAfter := func(n int) io.Reader { return io.MultiReader(bytes.NewReader(o.content[:n]), iotest.ErrReader(broken)) }
		tryAll := func() {
			for _, n := range []int{size / 2, size} {
				if err := s.backend.Put(s.Context(), o.Info, failAfter(n)); !errors.Is(err, broken) {
					s.Fatalf("Put from a source that fails after %d of %d bytes: %v", n, size, err)
				}
			}
			for _, n := range []int{size - 1, size + 1} {
				if n >= 0 && s.tryPut(sample{o.Info, noise(size, n)}) == nil {
					s.Fatalf("Put took %d bytes for %d", n, size)
				}
			}
			for _, lie := range []int64{-1, 1 << 40} {
				if s.tryPut(sample{object.Info{ID: o.ID, Type: o.Type, Size: lie}, o.content}) == nil {
					s.Fatalf("Put took %d bytes for %d", size, lie)
				}
			}
		}
		tryAll()
		s.lacks(o)
		s.put(o)
		tryAll() // A failed put must not spoil the good copy.
		kept = append(kept, o)
	}
	s.holds(kept...)
}

func (s suite) delete() {
	small, large, other := s.blob(nil), s.blob(noise(1, multiChunkSize)), s.blob([]byte("other"))
	s.put(small, large, other)
	if s.opts.NoDelete {
		if err := s.backend.Delete(s.Context(), small.ID); !errors.Is(err, errors.ErrUnsupported) {
			s.Fatalf("Delete: %v, want errors.ErrUnsupported", err)
		}
		s.holds(small, large, other)
		return
	}
	for _, o := range []sample{small, large, small} {
		s.check(s.backend.Delete(s.Context(), o.ID))
		s.lacks(o)
	}
	s.holds(other)
	s.put(large)
	for info, err := range s.backend.List(s.Context()) {
		s.check(err)
		s.check(s.backend.Delete(s.Context(), info.ID))
	}
	s.holds()
}

// openReaders checks that a reader that is left open blocks no other call, and
// still works after its object has been put again.
func (s suite) openReaders() {
	a, b := s.blob(noise(1, multiChunkSize)), s.blob(noise(2, multiChunkSize))
	s.put(a, b)
	const offset = 100
	open := func() *object.Reader {
		r, err := s.backend.Get(s.Context(), a.ID)
		s.check(err)
		_, err = io.ReadFull(r, make([]byte, offset))
		s.check(err)
		return r
	}
	held, dropped := open(), open()
	s.check(dropped.Close())
	s.put(a)
	s.holds(a, b)
	s.check(readRest(held, a, offset))

	source, err := s.backend.Get(s.Context(), b.ID)
	s.check(err)
	s.check(errors.Join(s.backend.Put(s.Context(), b.Info, source), source.Close()))
	s.holds(a, b)
}

func (s suite) cancel() {
	kept, lost := s.blob([]byte("kept")), s.blob(noise(1, multiChunkSize))
	s.put(kept)
	expect := func(method string, err error) {
		if !errors.Is(err, context.Canceled) || errors.Is(err, object.ErrNotFound) {
			s.Fatalf("%s after cancelling: %v, want context.Canceled", method, err)
		}
	}
	ctx, cancel := context.WithCancel(s.Context())
	defer cancel()
	half := lost.Size / 2
	source := io.MultiReader(bytes.NewReader(lost.content[:half]), onRead(cancel), bytes.NewReader(lost.content[half:]))
	expect("Put", s.backend.Put(ctx, lost.Info, source))
	_, err := s.backend.Get(ctx, kept.ID)
	expect("Get", err)
	_, err = s.backend.Stat(ctx, []object.ID{kept.ID})
	expect("Stat", err)
	for _, err = range s.backend.List(ctx) {
		break
	}
	expect("List", err)
	if !s.opts.NoDelete {
		expect("Delete", s.backend.Delete(ctx, kept.ID))
	}
	s.holds(kept)
}

// onRead is an empty reader that calls a function when it is read.
type onRead func()

func (f onRead) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

func (s suite) concurrent() {
	all := []sample{s.blob(noise(0, multiChunkSize/2))}
	for i := range 6 {
		all = append(all, s.blob(noise(i+1, 1000*i)))
	}
	var group sync.WaitGroup
	for _, own := range all[1:] {
		group.Go(func() {
			for _, o := range []sample{all[0], own, all[0]} {
				if err := errors.Join(s.tryPut(o), s.tryGet(o)); err != nil {
					s.Error(err)
				}
				if found, err := s.backend.Stat(s.Context(), []object.ID{o.ID}); len(found) != 1 {
					s.Errorf("Stat after Put of %s: %v, %v", o.ID, found, err)
				}
			}
		})
	}
	group.Wait()
	s.holds(all...)
}
