package jobs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/bench/internal/drain"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

// fetch is a request for a pack. The zero value is a full clone of the
// maintained corpus.
type fetch struct {
	plain  bool // Serve the corpus without bitmaps, not the maintained copy.
	filter string
	depth  int
	behind int // The client has the branch as it was this many commits ago.

	copies, atOnce int  // How many identical requests to make, and how many at a time.
	share          bool // Whether gitkeel may answer them from one cached reply.
}

func (f fetch) job(name, title string) suite.Job {
	return suite.Job{Name: Core + name, Title: title, CheckApart: true, Run: f.run}
}

func (f fetch) run(ctx context.Context, t *suite.Trial) error {
	source := maintained
	if f.plain {
		source = plain
	}
	repo, err := source(ctx, t)
	if err != nil {
		return err
	}
	return serving(ctx, t, repo, engine.ServeOptions{Share: f.share}, func(url string) error { return f.measure(ctx, t, url) })
}

func (f fetch) measure(ctx context.Context, t *suite.Trial, url string) (err error) {
	req := drain.Request{Wants: t.Corpus.Tips, Depth: f.depth, Filter: f.filter}
	if f.depth > 0 || f.behind > 0 {
		req.Wants = []string{t.Corpus.Head}
	}
	if f.behind > 0 {
		if req.Have, err = t.Corpus.Behind(ctx, f.behind); err != nil {
			return err
		}
		tags, err := t.Corpus.TagsSince(ctx, req.Have)
		if err != nil {
			return err
		}
		req.Wants = append(req.Wants, tags...) // go-git v5 sends no tag unless it is asked for.
	}
	c, err := drain.Dial(ctx, url, drain.UploadPack, t.Corpus.Format)
	if err != nil {
		return err
	}
	defer c.Close()
	if err := warmUp(ctx, t, c); err != nil {
		return err
	}
	if !t.Check {
		return t.Time(ctx, func(ctx context.Context) error { return f.send(ctx, t, c, req, io.Discard) })
	}
	f.copies, f.atOnce = min(f.copies, 2), 1 // Check the second reply, which comes from the cache.
	pack, err := os.Create(filepath.Join(t.Dir, "received.pack"))
	if err != nil {
		return err
	}
	err = t.Time(ctx, func(ctx context.Context) error { return f.send(ctx, t, c, req, pack) })
	if err := errors.Join(err, pack.Close()); err != nil {
		return err
	}
	t.Answer, err = objectsReceived(ctx, t, pack.Name(), req.Have)
	return err
}

// warmUp fetches one older commit, so that the server is not timed on its very
// first pack. go-git keeps nothing between requests, and would take long.
func warmUp(ctx context.Context, t *suite.Trial, c *drain.Client) error {
	if engine.IsPeer(t.EngineName) {
		return nil
	}
	want, err := t.Corpus.Behind(ctx, 100)
	if err != nil {
		return err
	}
	have, err := t.Corpus.Behind(ctx, 101)
	if err != nil {
		return err
	}
	if _, err = c.Fetch(ctx, drain.Request{Wants: []string{want}, Have: have}, io.Discard); err != nil {
		return fmt.Errorf("warming up: %w", err)
	}
	return nil
}

// send makes the requests, and copies the last one's pack to w.
func (f fetch) send(ctx context.Context, t *suite.Trial, c *drain.Client, req drain.Request, w io.Writer) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(max(f.atOnce, 1))
	for range t.Size(f.copies, min(f.copies, 2)) - 1 {
		g.Go(func() error {
			_, err := c.Fetch(ctx, req, io.Discard)
			return err
		})
	}
	g.Go(func() (err error) {
		t.Sample.Pack, err = c.Fetch(ctx, req, w)
		return err
	})
	return g.Wait()
}
