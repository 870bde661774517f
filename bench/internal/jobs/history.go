package jobs

import (
	"context"
	"slices"

	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

const logLength = 50

func historyJobs() []suite.Job {
	return []suite.Job{{
		Name: "history/log", Title: "log of 50 commits that changed a file", Engines: gitkeelAndGit(),
		Run: func(ctx context.Context, t *suite.Trial) error {
			path, err := t.Corpus.LogPath(ctx, logLength)
			if err != nil {
				return err
			}
			return workOnMaintained(ctx, t, path)
		},
		Work: func(ctx context.Context, t *suite.Trial, args []string) error {
			ids, err := t.Engine.(engine.Keeper).Log(ctx, args[0], args[1], logLength)
			t.Answer = summarize("commits", ids)
			return err
		},
	}, {
		Name: "history/last-commits", Title: "last commits of the root directory", Engines: gitkeelAndGit(),
		Run: func(ctx context.Context, t *suite.Trial) error { return workOnMaintained(ctx, t) },
		Work: func(ctx context.Context, t *suite.Trial, args []string) error {
			last, err := t.Engine.(engine.Keeper).LastCommits(ctx, args[0])
			var lines []string
			for name, id := range last {
				lines = append(lines, id+" "+name)
			}
			slices.Sort(lines)
			t.Answer = summarize("entries", lines)
			return err
		},
	}}
}

func workOnMaintained(ctx context.Context, t *suite.Trial, args ...string) error {
	repo, err := maintained(ctx, t)
	if err != nil {
		return err
	}
	return t.Work(ctx, append([]string{repo}, args...)...)
}
