package cluster_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/pgtest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

var pruneNow = &storage.GCOptions{Prune: "now"}

// A push has been checked on one node when gc prunes on another.
func testPruneUnderPush(x *fixture) {
	b := x.node(cluster.Options{})
	var pruneNext atomic.Bool
	a := x.node(cluster.Options{}, func(s *wire.Server) {
		s.BeforePush = func(ctx context.Context, _ *wire.IncomingPush) error {
			if !pruneNext.Swap(false) {
				return nil
			}
			repo := b.open("app")
			x.check(repo.UpdateRefs(ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/doomed", Force: true}}}))
			if stats, err := repo.GC(ctx, pruneNow); err != nil || stats.Pruned != 3 {
				x.Errorf("gc: %+v, %v", stats, err)
			}
			return nil
		}
	})
	work := gittest.Init(x)
	work.Commit(map[string]string{"file": "main"})
	work.Git("push", "-q", a.url+"app", "main")
	for _, relies := range []bool{false, true} {
		work.Git("checkout", "-qB", "doomed", "main")
		work.Commit(map[string]string{"doomed": fmt.Sprint(relies)})
		work.Git("push", "-q", a.url+"app", "doomed")
		if !relies {
			work.Git("checkout", "-q", "main")
		}
		work.Commit(map[string]string{"new": fmt.Sprint(relies)})
		pruneNext.Store(true)
		_, err := work.Try(nil, "push", "-q", a.url+"app", fmt.Sprint("HEAD:refs/heads/", relies))
		if relies != (err != nil) || relies && !strings.Contains(err.Error(), "gc has deleted objects") {
			x.Errorf("a push that relies on what is pruned: %v; got %v", relies, err)
		}
		b.clone("app")
	}
	work.Git("push", "-q", a.url+"app", "HEAD:refs/heads/again")
	b.sweepLater()
	x.node(cluster.Options{}).clone("app")
}

// After a refusal, a push moves its other refs in several transactions. Between
// two of them, gc prunes what the first published and only the second needs.
func testPruneWithinPush(x *fixture) {
	b := x.node(cluster.Options{})
	x.postgres += "&default_query_exec_mode=cache_describe" // The proxy sees each statement.
	a := x.node(cluster.Options{NoGC: true})
	x.check(a.Create(x.ctx, &wire.Request{Repo: "app"}, nil))
	work := gittest.Init(x)
	first := must(object.ParseID(work.Commit(map[string]string{"file": "1"})))(x)
	second := must(object.ParseID(work.Commit(map[string]string{"file": "2"})))(x)
	q := must(a.open("app").Quarantine(x.ctx))(x)
	defer q.Close()
	must(q.AddPack(x.ctx, bytes.NewReader(work.Pipe([]byte("main\n"), "pack-objects", "--revs", "--stdout")), nil))(x)
	x.check(q.Check(x.ctx, []object.ID{first, second}, nil))

	var begun atomic.Int32
	a.db.Intercept(func(sent []byte) pgtest.Fate {
		if bytes.Contains(sent, []byte("BEGIN ISOLATION")) && begun.Add(1) == 3 {
			if stats, err := b.open("app").GC(x.ctx, pruneNow); err != nil || stats.Pruned != 3 {
				x.Errorf("gc: %+v, %v", stats, err)
			}
		}
		return pgtest.Pass
	})
	_, err := q.Publish(x.ctx, []refs.Update{
		{Name: "refs/heads/conflict", Old: second, New: first}, {Name: "refs/heads/first", New: first}, {Name: "refs/heads/second", New: second},
	}, nil)
	x.wantError(err, object.ErrNotFound)
	x.equal(b.clone("app").Git("for-each-ref", "--format=%(refname)"), "refs/heads/first")
}

// Before each of gc's transactions in turn, another node names a dead commit.
func testPushUnderPrune(x *fixture) {
	a := x.node(cluster.Options{})
	x.postgres += "&default_query_exec_mode=cache_describe" // The proxy sees each statement.
	b := x.node(cluster.Options{})
	for turn, reached := int32(1), true; reached; turn++ {
		name := fmt.Sprint(turn)
		x.check(a.Create(x.ctx, &wire.Request{Repo: name}, nil))
		repo := a.open(name)
		x.commit(repo, "main", "file", "live")
		revived, dead := x.commit(repo, "revived", "file", "revived"), x.commit(repo, "dead", "file", "dead")
		x.check(repo.UpdateRefs(x.ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/revived", Old: revived}, {Name: "refs/heads/dead", Old: dead}}}))

		var begun atomic.Int32
		var named atomic.Bool
		b.db.Intercept(func(sent []byte) pgtest.Fate {
			if bytes.Contains(sent, []byte("BEGIN ISOLATION")) && begun.Add(1) == turn {
				_, busy := repo.GC(x.ctx, nil)
				x.wantError(busy, storage.ErrBusy)
				named.Store(repo.UpdateRefs(x.ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/revived", New: revived}}}) == nil)
			}
			return pgtest.Pass
		})
		stats := must(b.open(name).GC(x.ctx, pruneNow))(x)
		b.db.Intercept(nil)
		want := 6
		if reached = begun.Load() >= turn; named.Load() {
			want = 3
		}
		if stats.Pruned != want || turn == 1 && !named.Load() {
			x.Errorf("turn %d: revived %v, and gc gave %+v", turn, named.Load(), stats)
		}
		a.sweepLater()
		a.clone(name)
		_, err := a.open(name).Stat(x.ctx, dead)
		x.wantError(err, object.ErrNotFound)
	}
}

func testBackgroundGC(x *fixture) {
	a := x.node(cluster.Options{Storage: storage.Options{Config: []string{"gc.autoPackLimit=4"}}})
	x.check(a.Create(x.ctx, &wire.Request{Repo: "app"}, nil))
	for i := range 5 {
		repo, release, err := a.Open(x.ctx, &wire.Request{Repo: "app"})
		x.check(err)
		x.commit(repo, "", "file", fmt.Sprint(i))
		release()
	}
	count := func(pattern string) string {
		return x.sql("SELECT count(*) FROM gitkeel_files WHERE name LIKE '" + pattern + "'")
	}
	x.eventually("gc", func() bool { return count("%.pack") == "1" })
	x.equal(count("%.bitmap")+count("%.graph"), "11")
	if now, later := must(a.Sweep(x.ctx))(x), a.sweepLater(); now != 0 || later != 5 {
		x.Errorf("swept %d keys at once and %d after the grace period, want the 5 packs later", now, later)
	}
	x.equal(x.node(cluster.Options{}).clone("app").Git("rev-list", "--count", "main"), "5")
}

// Three nodes commit, drop branches and prune, all at once.
func testChurn(x *fixture) {
	nodes := []*node{x.node(cluster.Options{}), x.node(cluster.Options{}), x.node(cluster.Options{})}
	x.check(nodes[0].Import(x.ctx, "app", x.history.Dir))
	var writers, collectors errgroup.Group
	var written atomic.Bool
	for i, n := range nodes {
		repo, branch := n.open("app"), fmt.Sprint("refs/heads/node", i)
		writers.Go(func() error {
			for round := range 10 {
				// The first leaves a dead blob, which the second has too.
				for _, name := range []string{branch + "-dropped", branch} {
					_, err := repo.Commit(x.ctx, request(name, name, fmt.Sprint(round)))
					if err == nil {
						err = repo.UpdateRefs(x.ctx, refs.Transaction{Updates: []refs.Update{{Name: branch + "-dropped", Force: true}}})
					}
					if err != nil {
						return err
					}
				}
			}
			return nil
		})
		collectors.Go(func() error {
			for ; !written.Load(); time.Sleep(20 * time.Millisecond) {
				if _, err := repo.GC(x.ctx, pruneNow); err != nil && !errors.Is(err, storage.ErrBusy) {
					return err
				}
			}
			return nil
		})
	}
	err := writers.Wait()
	written.Store(true)
	x.check(errors.Join(err, collectors.Wait()))
	nodes[0].sweepLater()
	x.equal(x.node(cluster.Options{}).clone("app").Git("rev-list", "--count", "node0", "node1", "node2"), "30")
}

// The grace period starts with the first gc after a branch is deleted, on
// whichever node, although the branch was written before the cutoff.
func testGrace(x *fixture) {
	a, b := x.node(cluster.Options{NoGC: true}), x.node(cluster.Options{NoGC: true})
	x.check(a.Create(x.ctx, &wire.Request{Repo: "app"}, nil))
	repo := a.open("app")
	x.commit(repo, "main", "file", "live")
	topic := x.commit(repo, "topic", "file", "deleted")
	must(repo.GC(x.ctx, nil))(x)
	unusedSince := func() *storage.GCOptions { return &storage.GCOptions{Prune: time.Now().Format(time.RFC3339Nano)} }
	beforeDeletion := unusedSince()
	x.check(repo.UpdateRefs(x.ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/topic", Old: topic}}}))
	for _, n := range []*node{a, b} {
		if stats := must(n.open("app").GC(x.ctx, beforeDeletion))(x); stats.Pruned != 0 {
			x.Errorf("within the grace period: %+v", stats)
		}
	}
	if stats := must(b.open("app").GC(x.ctx, unusedSince()))(x); stats.Pruned != 3 {
		x.Errorf("after the grace period: %+v", stats)
	}
	b.clone("app")
}
