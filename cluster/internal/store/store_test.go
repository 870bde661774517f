package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/s3client"
	"github.com/gitkeel/gitkeel/internal/testing/pgtest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/pack/packtest"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/refstest"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

type servers struct {
	pg *pgtest.Server
	s3 *s3test.Server
}

func (x servers) options(t *testing.T, postgres string) Options {
	return Options{
		Postgres: postgres, Packs: x.s3.URL("packs"), Grace: time.Hour, Logger: slog.New(slog.DiscardHandler),
		S3:      &s3odb.Options{Endpoint: x.s3.Endpoint(), Region: s3test.Region, AccessKey: s3test.AccessKey, SecretKey: s3test.SecretKey},
		CacheFS: vfs.OS{}, CacheDir: t.TempDir(), CacheSize: 1 << 30, CloseIdle: func() bool { return false },
	}
}

func (x servers) open(t *testing.T, postgres string) *Store {
	s := must(Open(t.Context(), x.options(t, postgres)))(t)
	t.Cleanup(s.Close)
	return s
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRepo(t *testing.T, s *Store) *Repo { return must(s.New(t.Context(), []byte("[core]\n")))(t) }

func uploads(names ...string) (files []pack.Upload) {
	for _, name := range names {
		files = append(files, pack.Upload{Name: name, Content: strings.NewReader(name), Size: int64(len(name))})
	}
	return files
}

func create(name string, prepared func(context.Context) error) refs.Transaction {
	return refs.Transaction{Updates: []refs.Update{{Name: name, New: object.SHA1.ID(bytes.Repeat([]byte{1}, 20))}}, Prepared: prepared}
}

// wantState compares what the database has now with the names of files, then refs.
func wantState(t *testing.T, r *Repo, want string) {
	t.Helper()
	var got []string
	state := must(r.refresh(t.Context()))(t)
	for _, f := range state.files {
		got = append(got, f.Name)
	}
	for _, ref := range state.refs {
		got = append(got, ref.Name)
	}
	if strings.Join(got, " ") != want {
		t.Errorf("the repository has %q, want %q", got, want)
	}
}

func TestStore(t *testing.T) {
	x := servers{pgtest.Start(t), s3test.Start(t)}
	for name, test := range map[string]func(*testing.T){
		"Refs": x.testRefs, "Packs": x.testPacks, "Schema": x.testSchema, "OneTransaction": x.testOneTransaction,
		"LostCommit": x.testLostCommit, "Sweep": x.testSweep, "Lease": x.testLease, "Restored": x.testRestored,
	} {
		t.Run(name, test)
	}
}

func (x servers) testRefs(t *testing.T) {
	s := x.open(t, x.pg.Schema(t))
	for _, s.maxRefs = range []int{s.maxRefs, 3} { // From the snapshot, and page by page.
		t.Run(fmt.Sprint(s.maxRefs), func(t *testing.T) {
			refstest.Run(t, func(t *testing.T, _ object.Format) refs.Store { return newRepo(t, s).Refs() })
		})
	}
}

func (x servers) testPacks(t *testing.T) {
	for _, size := range []int64{1 << 30, 1} {
		s := x.open(t, x.pg.Schema(t))
		s.cache.Limit = size
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			packtest.Run(t, func(t *testing.T) pack.Store { return newRepo(t, s) })
		})
	}
}

func (x servers) testSchema(t *testing.T) {
	url := x.pg.Schema(t)
	var wg sync.WaitGroup
	keys := make([]string, 4)
	for i := range keys {
		wg.Go(func() {
			s, err := Open(t.Context(), x.options(t, url))
			if err != nil {
				t.Error(err)
				return
			}
			keys[i] = string(s.LinkKey)
			s.Close()
		})
	}
	if wg.Wait(); strings.Join(keys, "") != strings.Repeat(keys[0], len(keys)) {
		t.Errorf("nodes that started together have the keys %q", keys)
	}
	refused := func(opts Options, saying string) {
		t.Helper()
		if _, err := Open(t.Context(), opts); err == nil || !strings.Contains(err.Error(), saying) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q", err, saying)
		}
	}
	opts := x.options(t, url)
	opts.Packs = x.s3.URL("other")
	refused(opts, "keeps its packs at s3://test/packs/")
	opts.Packs = "s3://absent/packs"
	refused(opts, "s3://absent/packs")
	refused(x.options(t, "postgres://me:hunter2@127.0.0.1:port"), "has the form")
	pgtest.Exec(t, url, "UPDATE gitkeel_schema SET version = 99")
	refused(x.options(t, url), "schema version 99")
}

func (x servers) testOneTransaction(t *testing.T) {
	ctx, r := t.Context(), newRepo(t, x.open(t, x.pg.Schema(t)))
	files, failure := must(r.Upload(ctx, uploads("a.pack", "a.idx")))(t), errors.New("not today")
	for _, result := range []error{failure, nil} {
		tx := create("refs/a", func(inside context.Context) error {
			check(t, r.Publish(inside, uploads("b.keep"))) // A callback's write joins the change.
			wantState(t, r, "")
			return result
		})
		err := r.Commit(ctx, hosted.Change{Uploads: []hosted.Uploaded{files}, Refs: &tx, Since: r.Mark()})
		if !errors.Is(err, result) {
			t.Errorf("got %v, want %v", err, result)
		}
	}
	wantState(t, r, "a.idx a.pack b.keep refs/a")
}

func (x servers) testLostCommit(t *testing.T) {
	proxy := x.pg.Proxy(t, x.pg.Schema(t))
	r := newRepo(t, x.open(t, proxy.URL))
	for _, c := range []struct {
		fate  pgtest.Fate
		err   error
		state string
	}{{pgtest.LoseQuery, wire.ErrUnavailable, ""}, {pgtest.LoseAnswer, nil, "refs/a"}} {
		var hits atomic.Int32
		proxy.Intercept(func(sent []byte) pgtest.Fate {
			if !bytes.Contains(sent, []byte("COMMIT\x00")) || sent[0] != 'Q' {
				return pgtest.Pass
			}
			hits.Add(1)
			return c.fate
		})
		if err := r.Refs().Apply(t.Context(), create("refs/a", nil)); !errors.Is(err, c.err) || hits.Load() != 1 || strings.Contains(fmt.Sprint(err), "may not") {
			t.Errorf("after %d commits: got %v, want %v", hits.Load(), err, c.err)
		}
		wantState(t, r, c.state)
	}
}

func (x servers) testSweep(t *testing.T) {
	ctx, url := t.Context(), x.pg.Schema(t)
	s := x.open(t, url)
	r := newRepo(t, s)
	sweep := func(want int) {
		t.Helper()
		if got := must(s.Sweep(ctx, nil))(t); got != want {
			t.Errorf("swept %d keys, want %d", got, want)
		}
	}
	check(t, r.Publish(ctx, uploads("live.pack", "retired.pack")))
	retired := r.latest().file("retired.pack")
	check(t, r.Retire(ctx, []string{"retired.pack"}))
	late := must(r.Upload(ctx, uploads("late.pack")))(t)
	sweep(0)
	must(s.fetch(ctx, retired.key, 0, 1))(t).Close()

	pgtest.Exec(t, url, "UPDATE gitkeel_garbage SET expires = now()")
	sweep(2)
	if _, err := s.fetch(ctx, retired.key, 0, 1); !errors.Is(err, s3client.ErrNoKey) || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("reading a swept key: %v", err)
	}
	if err := r.Commit(ctx, hosted.Change{Uploads: []hosted.Uploaded{late}, Refs: new(create("refs/a", nil))}); !errors.Is(err, errSwept) {
		t.Errorf("publishing a swept upload: %v", err)
	}
	wantState(t, r, "live.pack")
	must(s.fetch(ctx, r.latest().file("live.pack").key, 0, 1))(t).Close()
}

func (x servers) testLease(t *testing.T) {
	ctx, url := t.Context(), x.pg.Schema(t)
	r := newRepo(t, x.open(t, url))
	other := x.open(t, url).newRepo(&snapshot{id: r.ID})
	want := func(err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	check(t, r.Publish(ctx, uploads("a.pack", "b.pack")))
	first := must(r.Maintain(ctx))(t)
	defer first.Close()
	must(first.List(ctx))(t)
	_, err := other.Maintain(ctx)
	want(err, storage.ErrBusy)

	pgtest.Exec(t, url, "UPDATE gitkeel_repos SET gc_expires = now()")
	second := must(other.Maintain(ctx))(t)
	must(second.List(ctx))(t)
	want(first.Retire(ctx, []string{"a.pack"}), errLeaseLost)
	want(first.Publish(ctx, uploads("c.pack")), errLeaseLost)

	check(t, r.Publish(ctx, uploads("a.pack"))) // Again, since it was listed.
	want(second.Retire(ctx, []string{"a.pack"}), nil)
	reopen := must(second.Drain(ctx))(t)
	check(t, r.Refs().Apply(ctx, create("refs/a", nil)))
	want(second.Retire(ctx, []string{"b.pack"}), hosted.ErrOvertaken)
	reopen()
	wantState(t, r, "a.pack b.pack refs/a")

	marked, tx := r.Mark(), create("refs/b", nil)
	must(second.Drain(ctx))(t)
	want(second.Retire(ctx, []string{"b.pack"}), nil)
	want(r.Commit(ctx, hosted.Change{Refs: &tx, Since: marked}), hosted.ErrPruned)
	want(r.Commit(ctx, hosted.Change{Refs: &tx, Since: r.Mark()}), nil)
	second.Close()
	want(first.Retire(ctx, []string{"a.pack"}), errLeaseLost)
	wantState(t, r, "a.pack refs/a refs/b")
}

// A node that outlives a restore must not take a version number for its content.
func (x servers) testRestored(t *testing.T) {
	ctx, url := t.Context(), x.pg.Schema(t)
	s := x.open(t, url)
	r := newRepo(t, s)
	pgtest.Exec(t, url, "CREATE TABLE backup AS TABLE gitkeel_repos")
	check(t, r.Publish(ctx, uploads("lost.idx")))
	pgtest.Exec(t, url, "DELETE FROM gitkeel_repos; INSERT INTO gitkeel_repos TABLE backup")
	check(t, s.newRepo(&snapshot{id: r.ID}).Publish(ctx, uploads("new.idx")))
	wantState(t, r, "new.idx")
	if data := must(must(r.Open(ctx, "new.idx"))(t).Map())(t); string(data) != "new.idx" {
		t.Errorf("got %q", data)
	}
}
