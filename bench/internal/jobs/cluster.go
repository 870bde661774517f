package jobs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/drain"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/testing/pgtest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func clusterJobs() []suite.Job {
	return []suite.Job{
		{Name: "cluster/serve", Title: "serve from PostgreSQL and S3", Engines: onlyGitkeel(), Long: true, Run: onRig((*rig).serve)},
		{Name: "cluster/database", Title: "what a repository costs PostgreSQL", Engines: onlyGitkeel(), Long: true, Run: onRig((*rig).database)},
	}
}

// rig is PostgreSQL and S3 on loopback. The packages that start them are made for
// tests, so rig implements the parts of testing.TB that they use. Fatal panics,
// and onRig turns the panic into the job's error.
type rig struct {
	testing.TB
	*suite.Trial
	ctx      context.Context
	cleanups []func()
	pg       *pgtest.Server
	s3       *s3test.Server
}

type rigFailure struct{ error }

func (r *rig) Helper()                           {}
func (r *rig) Context() context.Context          { return r.ctx }
func (r *rig) Cleanup(fn func())                 { r.cleanups = append(r.cleanups, fn) }
func (r *rig) Fatal(args ...any)                 { panic(rigFailure{errors.New(fmt.Sprint(args...))}) }
func (r *rig) Fatalf(format string, args ...any) { r.Fatal(fmt.Sprintf(format, args...)) }
func (r *rig) Skip(args ...any)                  { r.Fatal(args...) }
func (r *rig) Skipf(format string, args ...any)  { r.Fatalf(format, args...) }

func (r *rig) TempDir() string {
	dir, err := os.MkdirTemp(r.Dir, "")
	r.check(err)
	return dir
}

func (r *rig) check(err error) {
	if err != nil {
		r.Fatal(err)
	}
}

func onRig(job func(*rig)) func(context.Context, *suite.Trial) error {
	return func(ctx context.Context, t *suite.Trial) (err error) {
		r := &rig{Trial: t, ctx: ctx}
		defer func() {
			for _, fn := range slices.Backward(r.cleanups) {
				fn()
			}
			switch cause := recover().(type) {
			case nil:
			case rigFailure:
				err = cause.error
			default:
				panic(cause)
			}
		}()
		r.pg, r.s3 = pgtest.Start(r), s3test.Start(r)
		r.pg.Sync = true
		r.pg.Restart()
		job(r)
		return nil
	}
}

func (r *rig) node(postgres, s3 string) *cluster.Cluster {
	c, err := cluster.Open(r.ctx, postgres, r.s3.URL("packs"), &cluster.Options{
		CacheDir: r.TempDir(), NoGC: true,
		S3: &s3odb.Options{Endpoint: s3, Region: s3test.Region, AccessKey: s3test.AccessKey, SecretKey: s3test.SecretKey},
	})
	r.check(err)
	r.Cleanup(func() { _ = c.Close() })
	return c
}

func (r *rig) listen(repos wire.Repositories, name string) (url string) {
	web := httptest.NewServer(&wire.Server{
		Repos: repos, Authorize: func(context.Context, *wire.Request) error { return nil }, Limits: wire.Limits{CacheBytes: -1},
	})
	r.Cleanup(web.Close)
	return web.URL + "/" + name
}

func (r *rig) fetcher(url string, req drain.Request) func() {
	c, err := drain.Dial(r.ctx, url, drain.UploadPack, r.Corpus.Format)
	r.check(err)
	r.Cleanup(c.Close)
	return func() {
		_, err := c.Fetch(r.ctx, req, io.Discard)
		r.check(err)
	}
}

// medians calls each function in turn n times, and returns their median times.
func medians(n int, fns ...func()) []time.Duration {
	times, middle := make([][]time.Duration, len(fns)), make([]time.Duration, len(fns))
	for range n {
		for i, fn := range fns {
			start := time.Now()
			fn()
			times[i] = append(times[i], time.Since(start))
		}
	}
	for i := range times {
		slices.Sort(times[i])
		middle[i] = times[i][n/2]
	}
	return middle
}

func (r *rig) opener(c *cluster.Cluster, name string) func() {
	return func() {
		_, release, err := c.Open(r.ctx, &wire.Request{Repo: name})
		r.check(err)
		release()
	}
}

func (r *rig) serve() {
	path, err := writable(r.ctx, r.Trial)
	r.check(err)
	name := filepath.Base(path)
	dir, err := wire.OpenDir(r.ctx, filepath.Dir(path), &wire.DirOptions{NoGC: true})
	r.check(err)
	defer dir.Close()
	warm := r.node(r.pg.URL(), r.s3.Endpoint())
	r.check(warm.Import(r.ctx, name, path))
	local, remote := r.listen(dir, name), r.listen(warm, name)

	trip := medians(r.Size(1001, 3), r.opener(warm, name))[0]
	r.Figure("a round trip to the database", micros(trip), "µs")
	behind, err := r.Corpus.Behind(r.ctx, 20)
	r.check(err)
	clone := drain.Request{Wants: r.Corpus.Tips}
	for _, f := range []struct {
		name  string
		times int
		req   drain.Request
	}{{"warm clone", 11, clone}, {"warm fetch", 101, drain.Request{Wants: []string{r.Corpus.Head}, Have: behind}}} {
		times := medians(r.Size(f.times, 1), r.fetcher(local, f.req), r.fetcher(remote, f.req))
		r.Figure(f.name, millis(times[1]), "ms")
		r.Figure(f.name+", less a round trip", float64(times[1]-trip)/float64(times[0]), "times the local one")
	}

	db, bucket := r.pg.Proxy(r, r.pg.URL()), r.s3.Proxy(r)
	cold := r.listen(r.node(db.URL, bucket.Endpoint), name)
	bucket.Take()
	r.Figure("cold clone", millis(medians(1, r.fetcher(cold, clone))[0]), "ms")
	requests, keys := bucket.Take(), map[string]bool{}
	for _, request := range requests {
		keys[request.Path] = true
	}
	r.Figure("cold clone, first requests for a key", float64(len(keys)), "to S3")
	r.Figure("cold clone, further ranges", float64(len(requests)-len(keys)), "from S3")

	pushes, err := r.Corpus.Pushes(r.ctx, r.Size(20, 3), true)
	r.check(err)
	pusher := func(url string, rest []corpus.Push) func() {
		return func() {
			r.check(push(r.ctx, r.Trial, url, rest[0]))
			rest = rest[1:]
		}
	}
	times := medians(len(pushes)-2, pusher(local, pushes), pusher(remote, pushes))
	r.Figure("push", millis(times[1]), "ms")
	r.Figure("local push", millis(times[0]), "ms")
	counted := pusher(cold, pushes[len(pushes)-2:])
	counted() // Not counted: the node catches up, and prepares its SQL statements.
	bucket.Take()
	db.Trips.Store(0)
	counted()
	r.Figure("push, requests", float64(len(bucket.Take())), "to S3")
	r.Figure("push, round trips", float64(db.Trips.Load()), "to the database")
}

// database makes repositories that have 100 refs, and 25 packs since their last gc.
func (r *rig) database() {
	c, count := r.node(r.pg.URL(), r.s3.Endpoint()), r.Size(40, 1)
	var update func()
	for i := range count {
		req := &wire.Request{Repo: fmt.Sprint("team/repository-", i)}
		r.check(c.Create(r.ctx, req, nil))
		repo, release, err := c.Open(r.ctx, req)
		r.check(err)
		defer release()
		var tx refs.Transaction
		for n := range 25 {
			id, err := repo.Commit(r.ctx, &storage.CommitRequest{
				Author:  object.Signature{Name: "Bench"},
				Changes: []storage.Change{{Path: "dir/file", Content: strings.NewReader(fmt.Sprint(i, n))}},
			})
			r.check(err)
			for k := range 4 {
				tx.Updates = append(tx.Updates, refs.Update{Name: fmt.Sprintf("refs/heads/feature/topic-%d-%d", n, k), New: id, Force: true})
			}
		}
		r.check(repo.UpdateRefs(r.ctx, tx))
		update = func() { r.check(repo.UpdateRefs(r.ctx, refs.Transaction{Updates: tx.Updates[:1]})) }
	}
	times := medians(r.Size(501, 1), r.opener(c, "team/repository-0"), update)
	r.Figure("a request's query", micros(times[0]), "µs")
	r.Figure("a transaction, synced", micros(times[1]), "µs")

	other, next := r.node(r.pg.URL(), r.s3.Endpoint()), 0
	r.Figure("opening a repository on a new node", micros(medians(count, func() {
		r.opener(other, fmt.Sprint("team/repository-", next))()
		next++
	})[0]), "µs")

	pgtest.Exec(r, r.pg.URL(), "VACUUM FULL")
	size, err := strconv.Atoi(pgtest.Exec(r, r.pg.URL(), "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"))
	r.check(err)
	r.Figure("rows and indexes", float64(size)/1e3/float64(count), "kB for each")
}
