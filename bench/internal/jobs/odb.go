package jobs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/helper"
	"github.com/gitkeel/gitkeel/external/odburl"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

const helperVariable = "GITKEEL_BENCH_HELPER"

func odbJobs() []suite.Job {
	run := func(ctx context.Context, t *suite.Trial) error { return workUntimed(ctx, t) }
	stream := func(scheme string) suite.Job {
		return suite.Job{
			Name: "odb/" + scheme, Title: "a 600 MB blob in a " + scheme + " ODB", Engines: onlyGitkeel(), Work: streamBlob,
			Run: func(ctx context.Context, t *suite.Trial) error { return runStreamBlob(ctx, t, scheme) },
		}
	}
	return []suite.Job{
		{Name: "odb/helper", Title: "1 kB blobs from a process helper", Engines: onlyGitkeel(), Run: run, Work: helperGets},
		{Name: "odb/cached", Title: "read a 1 kB blob", Engines: onlyGitkeel(), Run: run, Work: cachedReads},
		stream("dir"),
		stream("pebble"),
	}
}

// smallBlobs returns a backend that has the same blobs in every process.
func smallBlobs(ctx context.Context) (b *external.Memory, ids []object.ID, err error) {
	b = external.NewMemory()
	rng := rand.New(rand.NewPCG(3, 0))
	for range 1000 {
		var text []byte
		for len(text) < 1000 {
			text = fmt.Appendln(text, "reading", rng.IntN(10000))
		}
		id, err := object.SHA1.Hash(object.TypeBlob, text)
		if err == nil {
			err = b.Put(ctx, object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(text))}, bytes.NewReader(text))
		}
		if err != nil {
			return nil, nil, err
		}
		ids = append(ids, id)
	}
	return b, ids, nil
}

func helperMain(ctx context.Context) error {
	b, _, err := smallBlobs(ctx)
	if err != nil {
		return err
	}
	return helper.Serve(ctx, b, os.Stdin, os.Stdout, nil)
}

// withODB makes a repository whose ODB "media" has settings such as "cacheSize=0".
func withODB(ctx context.Context, dir string, b external.Backend, settings ...string) (*storage.Repository, error) {
	opts := &storage.InitOptions{Bare: true}
	opts.ODBs = []storage.ODB{{Name: "media", Backend: b}}
	for _, setting := range settings {
		opts.Config = append(opts.Config, "odb.media."+setting)
	}
	return storage.Init(ctx, dir, opts)
}

// timeReads reads each blob once, and then returns the mean time of reading one again.
func timeReads(ctx context.Context, t *suite.Trial, repo *storage.Repository, ids []object.ID) (time.Duration, error) {
	sink := new(engine.Sink)
	if err := readIDs(ctx, repo, ids, sink); err != nil {
		return 0, err
	}
	return meanTime(t.Size(20_000, 20), func(i int) error { return sink.ReadObject(ctx, repo, ids[i%len(ids)]) })
}

func helperGets(ctx context.Context, t *suite.Trial, _ []string) error {
	_, ids, err := smallBlobs(ctx)
	if err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	quoted := "'" + strings.ReplaceAll(self, "'", `'\''`) + "'"
	h := helper.New(helper.Config{Command: helperVariable + "=1 " + quoted, Dir: t.Dir, GitDir: t.Dir})
	defer h.Close()
	repo, err := withODB(ctx, filepath.Join(t.Dir, "repo.git"), h, "cacheSize=0")
	if err != nil {
		return err
	}
	each, err := timeReads(ctx, t, repo, ids[:t.Size(len(ids), 10)])
	if err == nil {
		t.Figure("gets", 1/each.Seconds(), "a second")
	}
	return errors.Join(err, repo.Close())
}

func cachedReads(ctx context.Context, t *suite.Trial, _ []string) error {
	b, ids, err := smallBlobs(ctx)
	if err != nil {
		return err
	}
	ids = ids[:t.Size(len(ids), 10)]
	local, err := timeLocalReads(ctx, t, b, ids)
	if err != nil {
		return err
	}
	t.Figure("local and loose", micros(local), "µs")
	for i, cache := range []struct {
		name     string
		settings []string
	}{{"cached among the objects", nil}, {"in a bounded cache", []string{"cacheSize=1g"}}} {
		repo, err := withODB(ctx, filepath.Join(t.Dir, fmt.Sprint(i, ".git")), b, cache.settings...)
		if err != nil {
			return err
		}
		each, err := timeReads(ctx, t, repo, ids)
		if err := errors.Join(err, repo.Close()); err != nil {
			return err
		}
		t.Figure(cache.name, float64(each)/float64(local), "times as long")
	}
	return nil
}

func timeLocalReads(ctx context.Context, t *suite.Trial, from external.Backend, ids []object.ID) (time.Duration, error) {
	repo, err := storage.Init(ctx, filepath.Join(t.Dir, "local.git"), &storage.InitOptions{Bare: true})
	if err != nil {
		return 0, err
	}
	defer repo.Close()
	for _, id := range ids {
		blob, err := from.Get(ctx, id)
		if err != nil {
			return 0, err
		}
		_, err = repo.Write(ctx, blob.Type, blob.Size, blob)
		if err := errors.Join(err, blob.Close()); err != nil {
			return 0, err
		}
	}
	return timeReads(ctx, t, repo, ids)
}

func runStreamBlob(ctx context.Context, t *suite.Trial, scheme string) error {
	file, err := corpus.Noise(t.Corpus.Work(), largeSize(t))
	if err != nil {
		return err
	}
	if err := corpus.WarmFile(file); err != nil {
		return err
	}
	err = workUntimed(ctx, t, scheme+":"+filepath.Join(t.Dir, "odb"), file)
	t.Figure("peak resident memory", float64(t.Sample.Resident)/mb, "MB")
	return err
}

func streamBlob(ctx context.Context, t *suite.Trial, args []string) error {
	var odbs odburl.Opener
	defer odbs.Close()
	b, err := odbs.Open(ctx, args[0], "")
	if err != nil {
		return err
	}
	repo, err := withODB(ctx, filepath.Join(t.Dir, "repo.git"), b, "minSize=1", "cacheSize=0", "required=true")
	if err != nil {
		return err
	}
	defer repo.Close()
	f, err := os.Open(args[1])
	if err != nil {
		return err
	}
	defer f.Close()
	size, start := int64(largeSize(t)), time.Now()
	id, err := repo.WriteBlob(ctx, "large.bin", size, f)
	if err != nil {
		return err
	}
	rate := func() float64 { return float64(size) / mb / time.Since(start).Seconds() }
	t.Figure("WriteBlob, which hashes and spools first", rate(), "MB/s")
	if _, err := repo.StatLocal(ctx, id); !errors.Is(err, object.ErrNotFound) {
		return errors.Join(errors.New("the blob did not go to the ODB"), err)
	}
	start = time.Now()
	err = new(engine.Sink).ReadObject(ctx, repo, id)
	t.Figure("read and verify", rate(), "MB/s")
	if err := errors.Join(err, b.Delete(ctx, id)); err != nil {
		return err
	}
	start = time.Now()
	err = b.Put(ctx, object.Info{ID: id, Type: object.TypeBlob, Size: size}, io.NewSectionReader(f, 0, size))
	t.Figure("put", rate(), "MB/s")
	return err
}
