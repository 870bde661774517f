// Package jobs defines what the suite measures. docs/benchmarks.md gives the
// method of each job.
package jobs

import (
	"context"
	"os"
	"path/filepath"
	"slices"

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
	)
}

const mb = 1e6

// Forget removes what gitkeel made of a corpus, so that it is made again.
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
