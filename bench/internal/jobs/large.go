package jobs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/drain"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

func largeSize(t *suite.Trial) int { return t.Size(600*mb, 2*mb) }

func largeJobs() []suite.Job {
	job := func(name, title, scheme string) suite.Job {
		return suite.Job{
			Name: "large/" + name, Title: "push and clone a 600 MB file, " + title, Engines: onlyGitkeel(), Long: true,
			Run: func(ctx context.Context, t *suite.Trial) error { return serveLarge(ctx, t, scheme) },
		}
	}
	return []suite.Job{job("pack", "in a pack", ""), job("pebble", "in Pebble", "pebble:")}
}

func serveLarge(ctx context.Context, t *suite.Trial, scheme string) error {
	source, err := corpus.Large(ctx, t.Corpus.Work(), largeSize(t))
	if err != nil {
		return err
	}
	repo, clone := filepath.Join(t.Dir, "repo.git"), filepath.Join(t.Dir, "clone.pack")
	head, err := gitcmd.Output(ctx, source, "rev-parse", "HEAD")
	if err := errors.Join(err, corpus.Warm(source), gitcmd.Init(ctx, repo, "sha1")); err != nil {
		return err
	}
	var opts engine.ServeOptions
	if scheme != "" {
		opts.ODB = scheme + filepath.Join(t.Dir, "odb")
	}
	err = serving(ctx, t, repo, opts, func(url string) error {
		return t.Time(ctx, func(ctx context.Context) error {
			if err := pushFile(ctx, url, head, corpus.Packs(filepath.Join(source, "objects", "pack"))[0]); err != nil {
				return err
			}
			return fetchFile(ctx, url, head, clone)
		})
	})
	if err != nil {
		return err
	}
	t.Figure("the server's peak resident memory", float64(t.Sample.Resident)/mb, "MB")
	if !t.Check {
		return nil
	}
	local := gitcmd.Run(ctx, repo, "cat-file", "-e", head+":large.bin") == nil
	if local != (scheme == "") {
		return fmt.Errorf("the file is in the wrong place (in the repository: %t)", local)
	}
	return holdsCommit(ctx, t, clone, head)
}

func pushFile(ctx context.Context, url, head, pack string) error {
	c, err := drain.Dial(ctx, url, drain.ReceivePack, "sha1")
	if err != nil {
		return err
	}
	defer c.Close()
	f, err := os.Open(pack)
	if err != nil {
		return err
	}
	defer f.Close()
	return c.Push(ctx, corpus.Branch, strings.Repeat("0", len(head)), head, f)
}

func fetchFile(ctx context.Context, url, head, pack string) error {
	c, err := drain.Dial(ctx, url, drain.UploadPack, "sha1")
	if err != nil {
		return err
	}
	defer c.Close()
	f, err := os.Create(pack)
	if err != nil {
		return err
	}
	_, err = c.Fetch(ctx, drain.Request{Wants: []string{head}}, f)
	return errors.Join(err, f.Close())
}

// holdsCommit fails unless git finds all of a commit in a pack.
func holdsCommit(ctx context.Context, t *suite.Trial, pack, commit string) error {
	repo := filepath.Join(t.Dir, "receiver.git")
	if err := gitcmd.Init(ctx, repo, "sha1"); err != nil {
		return err
	}
	if err := indexInto(ctx, repo, pack); err != nil {
		return err
	}
	return gitcmd.Run(ctx, repo, "rev-list", "--objects", commit)
}
