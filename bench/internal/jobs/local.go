package jobs

import (
	"context"
	"path/filepath"

	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

// localJobs are the core jobs in which the engine is a library or a command.
func localJobs() []suite.Job {
	return []suite.Job{{
		Name: Core + "index-pack", Title: "index-pack",
		Run: indexPack,
		Work: func(ctx context.Context, t *suite.Trial, args []string) error {
			return t.Engine.IndexPack(ctx, args[0], args[1])
		},
	}, {
		Name: Core + "read-random", Title: "20,000 random reads, one goroutine", CheckApart: true,
		Run: readRandom,
		Work: func(ctx context.Context, t *suite.Trial, args []string) error {
			return withSink(t, func(s *engine.Sink) error { return t.Engine.Read(ctx, args[0], args[1], s) })
		},
	}, {
		Name: Core + "read-all", Title: "read every object", CheckApart: true,
		Run: readAll,
		Work: func(ctx context.Context, t *suite.Trial, args []string) error {
			return withSink(t, func(s *engine.Sink) error { return t.Engine.ReadAll(ctx, args[0], s) })
		},
	}, {
		Name: Core + "clone", Title: "bare clone, as the client",
		Run: clone,
		Work: func(ctx context.Context, t *suite.Trial, args []string) error {
			return t.Engine.Clone(ctx, args[0], args[1])
		},
	}}
}

func indexPack(ctx context.Context, t *suite.Trial) (err error) {
	if _, err := plain(ctx, t); err != nil {
		return err
	}
	idx := filepath.Join(t.Dir, "pack.idx")
	if err := t.Work(ctx, t.Corpus.Pack, idx); err != nil {
		return err
	}
	t.Figure("peak heap", float64(t.Sample.Heap)/mb, "MB")
	t.Answer, err = fileSum(idx)
	return err
}

func readRandom(ctx context.Context, t *suite.Trial) error {
	repo, list, err := readInputs(ctx, t)
	if err != nil {
		return err
	}
	return t.Work(ctx, repo, list)
}

// readInputs returns a repository, and a file of the ids to read from it.
func readInputs(ctx context.Context, t *suite.Trial) (repo, list string, err error) {
	if repo, err = plain(ctx, t); err != nil {
		return "", "", err
	}
	list, err = t.Corpus.RandomIDs(ctx, t.Size(20_000, 100))
	return repo, list, err
}

func readAll(ctx context.Context, t *suite.Trial) error {
	repo, err := plain(ctx, t)
	if err != nil {
		return err
	}
	return t.Work(ctx, repo)
}

func withSink(t *suite.Trial, read func(*engine.Sink) error) error {
	sink := &engine.Sink{Check: t.Check}
	err := read(sink)
	t.Answer = sink.String()
	return err
}

// clone gives every client the same server: git's.
func clone(ctx context.Context, t *suite.Trial) error {
	repo, err := maintainedBy(ctx, t.Corpus, engine.Git)
	if err != nil {
		return err
	}
	server, err := t.Serve(ctx, engine.Git, filepath.Dir(repo), engine.ServeOptions{})
	if err != nil {
		return err
	}
	dir := filepath.Join(t.Dir, "clone.git")
	if err := t.Work(ctx, server.URL+"/"+filepath.Base(repo), dir); err != nil {
		return err
	}
	if t.EngineName == engine.Git {
		t.Sample.Resident, t.Sample.Under = 0, false // What is reported for git's children leaves out its index-pack.
	}
	t.Figure("peak heap", float64(t.Sample.Heap)/mb, "MB")
	if t.Check {
		t.Answer, err = contentsOf(ctx, dir)
	}
	return err
}
