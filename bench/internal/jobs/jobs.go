// Package jobs defines what the suite measures. docs/benchmarks.md gives the
// method of each job.
//
// A job is a [suite.Job]. Its Run prepares the inputs, untimed. It then either has
// its Work timed in a new process, or starts an engine's server and times requests
// to it. Last it summarizes the output as an answer, which the suite compares with
// git's.
package jobs

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

// Core starts the names of the jobs that run by default, and that the chart shows.
const Core = "core/"

// All returns the jobs in the order of their rows. To add some, write a file
// with a function that returns them, and call it here.
func All() []suite.Job {
	return slices.Concat(
		localJobs(),
		serveJobs(),
		scaleJobs(),
		largeJobs(),
		odbJobs(),
		upkeepJobs(),
		refJobs(),
		historyJobs(),
		clusterJobs(),
		soakJobs(),
	)
}

// Child does the work of a process that a job has started, and reports whether
// this is one.
func Child(ctx context.Context) (bool, error) {
	switch {
	case os.Getenv(helperVariable) != "":
		return true, helperMain(ctx)
	case suite.IsWorker():
		return true, suite.WorkerMain(ctx, All())
	}
	return false, nil
}

const mb = 1e6

func onlyGitkeel() []string   { return []string{engine.Gitkeel} }
func gitkeelAndGit() []string { return []string{engine.Gitkeel, engine.Git} }

// workUntimed runs a job's Work and drops its total time. It is for a Work that
// reports figures of its own.
func workUntimed(ctx context.Context, t *suite.Trial, args ...string) error {
	err := t.Work(ctx, args...)
	t.Sample.Time = 0
	return err
}

// meanTime calls fn n times, and returns the mean time of a call.
func meanTime(n int, fn func(i int) error) (time.Duration, error) {
	start := time.Now()
	for i := range n {
		if err := fn(i); err != nil {
			return 0, err
		}
	}
	return time.Since(start) / time.Duration(n), nil
}

func micros(d time.Duration) float64 { return d.Seconds() * 1e6 }
func millis(d time.Duration) float64 { return d.Seconds() * 1e3 }

// Forget removes gitkeel's maintained copy of a corpus, so that it is made again.
func Forget(c *corpus.Corpus) error {
	return os.RemoveAll(filepath.Join(c.Dir, engine.Gitkeel+".git"))
}

// plain returns the corpus without bitmaps, in the page cache.
func plain(_ context.Context, t *suite.Trial) (string, error) {
	return t.Corpus.Plain, corpus.Warm(t.Corpus.Plain)
}

// maintained returns the corpus after the engine's own gc, in the page cache.
// An engine that has none gets git's.
func maintained(ctx context.Context, t *suite.Trial) (string, error) {
	if engine.IsPeer(t.EngineName) {
		return maintainedBy(ctx, t.Corpus, engine.Git)
	}
	return maintainedBy(ctx, t.Corpus, t.EngineName)
}

func maintainedBy(ctx context.Context, c *corpus.Corpus, name string) (string, error) {
	repo, err := corpus.Cached(c.Dir, name+".git", func(dir string) error {
		e, err := engine.New(name, c.Format)
		if err != nil {
			return err
		}
		if err := corpus.Copy(c.Plain, dir); err != nil {
			return err
		}
		return e.(engine.Keeper).GC(ctx, dir)
	})
	if err != nil {
		return "", err
	}
	return repo, corpus.Warm(repo)
}

// writable returns a copy of the maintained corpus in the trial's directory.
func writable(ctx context.Context, t *suite.Trial) (string, error) {
	from, err := maintained(ctx, t)
	if err != nil {
		return "", err
	}
	repo := filepath.Join(t.Dir, "repo.git")
	return repo, corpus.Copy(from, repo)
}

// serving runs fn with the URL at which the engine serves a repository.
func serving(ctx context.Context, t *suite.Trial, repo string, opts engine.ServeOptions, fn func(url string) error) error {
	s, err := t.Serve(ctx, t.EngineName, filepath.Dir(repo), opts)
	if err != nil {
		return err
	}
	if err := fn(s.URL + "/" + filepath.Base(repo)); err != nil {
		return err
	}
	return s.Stop()
}
