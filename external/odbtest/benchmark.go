package odbtest

import (
	"encoding/binary"
	"errors"
	"io"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/object"
)

// Benchmark measures a backend in sub-benchmarks: Put and Get of small (1 KiB)
// and large (64 MiB) incompressible blobs, and Stat of one id and of a batch of
// 256, half of them absent. For each, newBackend returns an empty backend and
// arranges its cleanup. The figures include no hashing but the backend's own.
func Benchmark(b *testing.B, newBackend func(testing.TB) external.Backend) {
	run := func(name string, measure func(*testing.B, suite)) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			measure(b, suite{TB: b, backend: newBackend(b)})
		})
	}
	run("Put/small", func(b *testing.B, s suite) { benchmarkPut(b, s, 1<<10) })
	run("Put/large", func(b *testing.B, s suite) { benchmarkPut(b, s, 64<<20) })
	run("Get/small", func(b *testing.B, s suite) { benchmarkGet(b, s, 1<<10, 256) })
	run("Get/large", func(b *testing.B, s suite) { benchmarkGet(b, s, 64<<20, 1) })
	run("Stat/one", func(b *testing.B, s suite) { benchmarkStat(b, s, 1) })
	run("Stat/batch", func(b *testing.B, s suite) { benchmarkStat(b, s, 256) })
}

func benchmarkPut(b *testing.B, s suite, size int) {
	content := noise(0, size)
	b.SetBytes(int64(size))
	for i := uint64(0); b.Loop(); i++ {
		b.StopTimer()
		binary.BigEndian.PutUint64(content, i)
		o := s.blob(content)
		b.StartTimer()
		s.check(s.tryPut(o))
	}
}

func benchmarkGet(b *testing.B, s suite, size, count int) {
	ids := make([]object.ID, count)
	for i := range ids {
		o := s.blob(noise(i, size))
		s.put(o)
		ids[i] = o.ID
	}
	b.SetBytes(int64(size))
	buf := make([]byte, 64<<10)
	for i := 0; b.Loop(); i++ {
		r, err := s.backend.Get(b.Context(), ids[i%count])
		s.check(err)
		n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, r, buf)
		if err := errors.Join(err, r.Close()); err != nil || n != int64(size) {
			b.Fatalf("read %d of %d bytes: %v", n, size, err)
		}
	}
}

func benchmarkStat(b *testing.B, s suite, count int) {
	ids := make([]object.ID, count)
	for i := range ids {
		o := s.blob(noise(i, 1<<10))
		ids[i] = o.ID
		if i%2 == 0 {
			s.put(o)
		}
	}
	for b.Loop() {
		if found, err := s.backend.Stat(b.Context(), ids); len(found) != (count+1)/2 {
			b.Fatalf("found %d of %d: %v", len(found), (count+1)/2, err)
		}
	}
}
