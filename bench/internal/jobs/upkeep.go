package jobs

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/drain"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
	"github.com/gitkeel/gitkeel/bench/internal/report"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

func upkeepJobs() []suite.Job {
	return []suite.Job{{
		Name: "upkeep/gc", Title: "gc, with bitmaps and a commit-graph", Engines: gitkeelAndGit(),
		Run: collect,
		Work: func(ctx context.Context, t *suite.Trial, args []string) error {
			return t.Engine.(engine.Keeper).GC(ctx, args[0])
		},
	}, {
		Name: "upkeep/compress", Title: "compress a pack from scratch", Engines: gitkeelAndGit(), Long: true,
		Run: compress,
		Work: func(ctx context.Context, t *suite.Trial, args []string) error {
			return t.Engine.(engine.Keeper).Compress(ctx, args[0], args[1], t.Dir)
		},
	}, {
		Name: "upkeep/pushes", Title: "a full clone", Engines: onlyGitkeel(), Long: true,
		Run: cloneAfterPushes,
	}}
}

func collect(ctx context.Context, t *suite.Trial) error {
	from, err := plain(ctx, t)
	if err != nil {
		return err
	}
	repo := filepath.Join(t.Dir, "repo.git")
	if err := corpus.Copy(from, repo); err != nil {
		return err
	}
	if err := t.Work(ctx, repo); err != nil {
		return err
	}
	if _, err := onlyPack(t, filepath.Join(repo, "objects", "pack")); err != nil || !t.Check {
		return err
	}
	reached, err := gitcmd.Output(ctx, repo, "rev-list", "--count", "--objects", "--all", "--use-bitmap-index")
	if err != nil {
		return err
	}
	contents, err := contentsOf(ctx, repo)
	t.Answer = contents + "; bitmaps reach " + reached
	return err
}

func compress(ctx context.Context, t *suite.Trial) error {
	repo, err := plain(ctx, t)
	if err != nil {
		return err
	}
	list, err := t.Corpus.Listing(ctx)
	if err != nil {
		return err
	}
	if err := t.Work(ctx, repo, list); err != nil {
		return err
	}
	pack, err := onlyPack(t, t.Dir)
	if err == nil && t.Check {
		t.Answer, err = objectsReceived(ctx, t, pack, "")
	}
	return err
}

// onlyPack returns the one pack in a directory, and makes its size the sample's.
func onlyPack(t *suite.Trial, dir string) (string, error) {
	packs := corpus.Packs(dir)
	if len(packs) != 1 {
		return "", fmt.Errorf("it left %d packs, not one", len(packs))
	}
	info, err := os.Stat(packs[0])
	if err != nil {
		return "", err
	}
	t.Sample.Pack = info.Size()
	return packs[0], nil
}

// cloneAfterPushes times clones before and right after many pushes. The only gc
// is the server's own, which gets no time to catch up.
func cloneAfterPushes(ctx context.Context, t *suite.Trial) error {
	pushes, err := t.Corpus.Pushes(ctx, t.Size(2000, 3), false)
	if err != nil {
		return err
	}
	repo, err := writable(ctx, t)
	if err != nil {
		return err
	}
	before, err := timeClones(ctx, t, repo, t.Corpus.Tips)
	if err != nil {
		return err
	}
	err = serving(ctx, t, repo, engine.ServeOptions{}, func(url string) error {
		return t.Time(ctx, func(ctx context.Context) error { return pushAll(ctx, t, url, pushes) })
	})
	if err != nil {
		return err
	}
	after, err := timeClones(ctx, t, repo, append([]string{pushes[len(pushes)-1].New}, t.Corpus.Tips...))
	t.Sample = report.Sample{}
	t.Figure("by git, from one pack", before.whole, "ms")
	t.Figure("by git, after 2,000 small pushes", after.whole/before.whole, "times as long")
	t.Figure("the server's part, from one pack", before.served, "ms")
	t.Figure("the server's part, after the pushes", after.served/before.served, "times as long")
	t.Figure("packs by then", float64(len(corpus.Packs(filepath.Join(repo, "objects", "pack")))), "")
	return err
}

// cloneTimes are in milliseconds: for a client that drops the pack, and for git.
type cloneTimes struct{ served, whole float64 }

// timeClones takes the medians of some clones from a new server.
func timeClones(ctx context.Context, t *suite.Trial, repo string, wants []string) (times cloneTimes, err error) {
	err = serving(ctx, t, repo, engine.ServeOptions{}, func(url string) error {
		c, err := drain.Dial(ctx, url, drain.UploadPack, t.Corpus.Format)
		if err != nil {
			return err
		}
		defer c.Close()
		return t.Time(ctx, func(ctx context.Context) (err error) {
			times.served, err = medianMillis(5, func(int) error {
				_, err := c.Fetch(ctx, drain.Request{Wants: wants}, io.Discard)
				return err
			})
			if err != nil {
				return err
			}
			times.whole, err = medianMillis(t.Size(3, 1), func(i int) error {
				return gitcmd.Run(ctx, t.Dir, "clone", "-q", "--bare", "--template=", url, fmt.Sprint("clone-", len(wants), "-", i))
			})
			return err
		})
	})
	return times, err
}

func medianMillis(n int, fn func(i int) error) (float64, error) {
	times := make([]float64, n)
	for i := range times {
		start := time.Now()
		if err := fn(i); err != nil {
			return 0, err
		}
		times[i] = millis(time.Since(start))
	}
	return report.Median(times), nil
}
