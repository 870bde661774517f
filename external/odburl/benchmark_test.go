package odburl

import (
	"crypto/rand"
	"errors"
	"io"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/storage"
)

func BenchmarkBackends(b *testing.B) {
	b.Run("odb=memory", func(b *testing.B) {
		benchmark(b, func(testing.TB) external.Backend { return external.NewMemory() })
	})
	for _, scheme := range []string{"dir", "pebble"} {
		b.Run("odb="+scheme, func(b *testing.B) {
			benchmark(b, func(t testing.TB) external.Backend { return openEmpty(t, scheme+":"+t.TempDir()) })
		})
	}
	b.Run("odb=s3", func(b *testing.B) {
		server := s3test.Start(b)
		server.Setenv(b)
		benchmark(b, func(t testing.TB) external.Backend { return openEmpty(t, server.URL(rand.Text())) })
	})
}

func openEmpty(t testing.TB, url string) external.Backend {
	var o Opener
	t.Cleanup(func() { blobtest.Check(t, o.Close()) })
	backend, err := o.Open(t.Context(), url, "")
	blobtest.Check(t, err)
	return backend
}

// benchmark measures a backend alone, and then behind a repository, which
// verifies what it reads and may cache it.
func benchmark(b *testing.B, newBackend func(testing.TB) external.Backend) {
	odbtest.Benchmark(b, newBackend)
	b.Run("Read/cold/small", func(b *testing.B) { benchmarkRead(b, newBackend(b), "0", 1<<10) })
	b.Run("Read/cold/large", func(b *testing.B) { benchmarkRead(b, newBackend(b), "0", 64<<20) })
	b.Run("Read/cached/small", func(b *testing.B) { benchmarkRead(b, newBackend(b), "1g", 1<<10) })
	b.Run("Read/cached/large", func(b *testing.B) { benchmarkRead(b, newBackend(b), "1g", 64<<20) })
}

func benchmarkRead(b *testing.B, backend external.Backend, cacheSize string, size int) {
	id := blobtest.Put(b, backend, gittest.Noise(1, size))
	repo, err := storage.Init(b.Context(), b.TempDir(), &storage.InitOptions{Bare: true, Options: storage.Options{
		ODBs:   []storage.ODB{{Name: "media", Backend: backend}},
		Config: []string{"odb.media.cacheSize=" + cacheSize},
	}})
	blobtest.Check(b, err)
	defer repo.Close()
	buf := make([]byte, 64<<10)
	read := func() {
		r, err := repo.Read(b.Context(), id)
		if err == nil {
			_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, r, buf)
			err = errors.Join(err, r.Close())
		}
		if err != nil {
			b.Fatal(err)
		}
	}
	read() // It fills the cache, if there is one.
	b.SetBytes(int64(size))
	b.ReportAllocs()
	for b.Loop() {
		read()
	}
}
