package jobs

import (
	"bytes"
	"context"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/drain"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

// serveJobs are the core jobs in which the engine is the server.
func serveJobs() []suite.Job {
	return []suite.Job{
		fetch{}.job("serve-clone", "serve a full clone, maintained"),
		fetch{plain: true}.job("serve-plain", "serve a full clone, no bitmaps"),
		fetch{filter: "blob:none"}.job("serve-blobless", "serve a blob:none clone, maintained"),
		fetch{behind: 20}.job("serve-fetch", "serve a fetch 20 commits behind, maintained"),
		fetch{depth: 1}.job("serve-shallow", "serve a depth-1 clone, first time"),
		fetch{depth: 1, copies: 16, atOnce: 8, share: true}.job("serve-16", "serve 16 identical depth-1 clones, 8 at once"),
		{Name: Core + "ls-refs", Title: "ls-refs with a prefix, over HTTP", Run: lsRefs},
		{Name: Core + "push", Title: "accept a one-commit push, synced", Run: acceptPushes},
	}
}

func lsRefs(ctx context.Context, t *suite.Trial) error {
	repo, err := maintained(ctx, t)
	if err != nil {
		return err
	}
	return serving(ctx, t, repo, engine.ServeOptions{}, func(url string) error {
		c, err := drain.Dial(ctx, url, drain.UploadPack, t.Corpus.Format)
		if err != nil {
			return err
		}
		defer c.Close()
		var refs []string
		err = timeEach(ctx, t, t.Size(1000, 3), func(ctx context.Context) (err error) {
			refs, err = c.Refs(ctx, "refs/heads/")
			return err
		})
		t.Answer = summarize("refs", refs)
		return err
	})
}

func acceptPushes(ctx context.Context, t *suite.Trial) error {
	pushes, err := t.Corpus.Pushes(ctx, t.Size(20, 3), true)
	if err != nil {
		return err
	}
	repo, err := writable(ctx, t)
	if err != nil {
		return err
	}
	err = serving(ctx, t, repo, engine.ServeOptions{}, func(url string) error {
		if err := push(ctx, t, url, pushes[0]); err != nil { // It opens the repository.
			return err
		}
		err := t.Time(ctx, func(ctx context.Context) error { return pushAll(ctx, t, url, pushes[1:]) })
		t.Sample.Time /= time.Duration(len(pushes) - 1)
		return err
	})
	if err != nil || !t.Check {
		return err
	}
	objects, err := gitcmd.Output(ctx, repo, "rev-list", "--objects", "--no-object-names", t.Corpus.Head+".."+corpus.Branch)
	t.Answer = summarize("objects", strings.Fields(objects))
	return err
}

func pushAll(ctx context.Context, t *suite.Trial, url string, pushes []corpus.Push) error {
	for _, p := range pushes {
		if err := push(ctx, t, url, p); err != nil {
			return err
		}
	}
	return nil
}

// push makes both requests of a push, on a new connection.
func push(ctx context.Context, t *suite.Trial, url string, p corpus.Push) error {
	c, err := drain.Dial(ctx, url, drain.ReceivePack, t.Corpus.Format)
	if err != nil {
		return err
	}
	defer c.Close()
	pack := p.Thin
	if c.Offers("no-thin") {
		pack = p.Whole
	}
	return c.Push(ctx, corpus.Branch, p.Old, p.New, bytes.NewReader(pack))
}

// timeEach calls fn n times, or for a second if that is less, and makes the mean
// time of a call the sample's.
func timeEach(ctx context.Context, t *suite.Trial, n int, fn func(context.Context) error) error {
	calls := 0
	err := t.Time(ctx, func(ctx context.Context) (err error) {
		for start := time.Now(); err == nil && calls < n && time.Since(start) < time.Second; calls++ {
			err = fn(ctx)
		}
		return err
	})
	t.Sample.Time /= time.Duration(max(calls, 1))
	return err
}
