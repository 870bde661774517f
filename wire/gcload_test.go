package wire_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// gcLoad is clients that keep going until enough gc runs have ended under them.
type gcLoad struct {
	*served
	runs, requests atomic.Int64
	clients        sync.WaitGroup
}

const gcLoadRuns, gcLoadRounds = 12, 4

func (l *gcLoad) client(name string, round func(n int) error) {
	l.clients.Go(func() {
		for n := 0; (n < gcLoadRounds || l.runs.Load() < gcLoadRuns) && !l.t.Failed(); n++ {
			if l.requests.Add(1); n == 1000 {
				l.t.Errorf("%s: gc makes no progress", name)
			} else if err := round(n); err != nil {
				l.t.Errorf("%s, round %d: %v", name, n, err)
			}
		}
	})
}

// pusher extends a branch, and replaces a ref that no clone takes, which leaves garbage.
func (l *gcLoad) pusher(name string, work *gittest.Repo, push func(refspecs ...string) error) {
	l.client(name, func(n int) error {
		junk := work.Git("commit-tree", "-m", fmt.Sprint(name, n), "HEAD^{tree}")
		work.Commit(map[string]string{name: fmt.Sprint(n)})
		return push("main:refs/heads/"+name, "+"+junk+":refs/scratch/"+name)
	})
}

func (l *gcLoad) cloner(name string, clone func(dir string) error) {
	root := l.t.TempDir()
	l.client(name, func(n int) error {
		dir := filepath.Join(root, fmt.Sprint(n))
		if err := clone(dir); err != nil {
			return err
		}
		_, err := gittest.At(l.t, dir).Try(nil, "fsck", "--full")
		return err
	})
}

// collect runs gc until the clients are done, through the server's handle and
// through another, as a second process would.
func (l *gcLoad) collect(prune string) (total storage.GCStats) {
	ctx := l.t.Context()
	own, release, err := l.dir.Open(ctx, &wire.Request{Repo: "r.git"})
	if err != nil {
		l.t.Error(err)
		return total
	}
	defer release()
	handles := []*storage.Repository{own, clientOpen(l.t, l.bare, nil)}
	var done atomic.Bool
	go func() { l.clients.Wait(); done.Store(true) }()
	for n := 0; !done.Load() && !l.t.Failed(); n++ {
		stats, err := handles[n%2].GC(ctx, &storage.GCOptions{Prune: prune, Full: n%3 == 0})
		if err == nil {
			l.runs.Add(1)
		} else if !errors.Is(err, storage.ErrBusy) { // Git's receive-pack starts its maintenance.
			l.t.Error(err)
		}
		total.Pruned, total.PacksRemoved = total.Pruned+stats.Pruned, total.PacksRemoved+stats.PacksRemoved
	}
	return total
}

func TestGCUnderPushesAndClones(t *testing.T) {
	// Git's receive-pack cannot hold off pruning, so it needs a grace period.
	for name, prune := range map[string]string{"server": "now", "disk": "1.hour.ago"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := &gcLoad{served: newServed(t, nil, &wire.DirOptions{NoGC: true})}
			// By default git waits only 100 ms for a ref that gc is packing.
			l.config("core.filesRefLockTimeout=60000", "core.packedRefsTimeout=60000")
			gitURL := map[string]string{"server": l.url, "disk": "file://" + l.bare.Dir}[name]
			ours, theirs := gittest.Clone(t, l.url), gittest.Clone(t, l.url)
			repo := clientOpen(t, ours, nil)

			l.pusher("ours", ours, func(refspecs ...string) error {
				_, err := wire.Push(t.Context(), repo, l.url, &wire.PushOptions{Refspecs: refspecs})
				return err
			})
			l.pusher("theirs", theirs, func(refspecs ...string) error {
				_, err := theirs.Try(nil, append([]string{"push", "-q", gitURL}, refspecs...)...)
				return err
			})
			l.cloner("our clone", func(dir string) error {
				clone, err := wire.Clone(t.Context(), l.url, dir, nil)
				if err != nil {
					return err
				}
				return clone.Close()
			})
			l.cloner("git clone", func(dir string) error {
				_, err := l.work.Try(nil, "clone", "-q", "--template=", "--bare", gitURL, dir)
				return err
			})
			total := l.collect(prune)
			l.clients.Wait()

			t.Logf("%d runs under %d requests: %+v", l.runs.Load(), l.requests.Load(), total)
			if total.PacksRemoved == 0 || prune != "now" && total.Pruned > 0 {
				t.Errorf("gc did %+v", total)
			}
			if l.rev("ours") != ours.Git("rev-parse", "main") || l.rev("theirs") != theirs.Git("rev-parse", "main") {
				t.Error("a push was lost")
			}
			l.bare.Fsck()
			for p, err := range clientOpen(t, l.bare, nil).Fsck(t.Context(), nil) {
				t.Error(p, err)
			}
		})
	}
}
