package jobs

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
	"github.com/gitkeel/gitkeel/bench/internal/report"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

// The server is sampled this often in each quarter of a soak.
const samplesPerQuarter = 5

func soakJobs() []suite.Job {
	return []suite.Job{{Name: "soak", Title: "soak with 64 clients", Engines: onlyGitkeel(), Long: true, Run: soak}}
}

// soak has a small repository of its own, so that it makes many requests.
func soak(ctx context.Context, t *suite.Trial) error {
	source, err := corpus.Generated(ctx, t.Corpus.Work(), 0.02)
	if err != nil {
		return err
	}
	const name = "soak.git"
	repo := filepath.Join(t.Dir, name)
	if err := corpus.Copy(source.Plain, repo); err != nil {
		return err
	}
	server, err := t.Serve(ctx, engine.Gitkeel, t.Dir, engine.ServeOptions{GCLoop: name})
	if err != nil {
		return err
	}
	end := time.Now().Add(t.Soak)
	ctx, cancel := context.WithDeadline(ctx, end.Add(t.Timeout))
	defer cancel()
	clients := make([]soakClient, t.Size(64, 3))
	var running sync.WaitGroup
	for i := range clients {
		id := fmt.Sprint("client", i)
		clients[i] = soakClient{url: server.URL + "/" + name, dir: filepath.Join(t.Dir, id), branch: "refs/heads/" + id}
		running.Go(func() { clients[i].run(ctx, end) })
	}
	samples, err := watch(ctx, server, t.Soak)
	running.Wait()
	if err := errors.Join(err, server.Stop(), auditSoak(ctx, repo, clients)); err != nil {
		return err
	}
	soakFigures(t, clients, samples, server)
	return nil
}

func watch(ctx context.Context, server *suite.Server, length time.Duration) (samples []suite.Usage, err error) {
	tick := time.NewTicker(length / (4 * samplesPerQuarter))
	defer tick.Stop()
	for range 4 * samplesPerQuarter {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-tick.C:
		}
		u, err := server.Usage()
		if err != nil {
			return nil, err
		}
		samples = append(samples, u)
	}
	return samples, nil
}

// auditSoak fails if any request did, or if git does not find every last push
// in a sound repository.
func auditSoak(ctx context.Context, repo string, clients []soakClient) error {
	var failures []error
	for _, c := range clients {
		failures = append(failures, c.failures...)
	}
	if len(failures) > 0 {
		return fmt.Errorf("%d requests failed, among them: %w", len(failures), errors.Join(failures[:min(len(failures), 5)]...))
	}
	for _, c := range clients {
		if tip, err := gitcmd.Output(ctx, repo, "rev-parse", c.branch); err != nil || tip != c.pushed.String() {
			return errors.Join(fmt.Errorf("%s is not the %s that was pushed", c.branch, c.pushed), err)
		}
	}
	return gitcmd.Run(ctx, repo, "fsck", "--no-dangling")
}

func soakFigures(t *suite.Trial, clients []soakClient, samples []suite.Usage, server *suite.Server) {
	var done, failed int
	for _, c := range clients {
		done, failed = done+c.done, failed+len(c.failures)
	}
	t.Figure("length", t.Soak.Seconds(), "s")
	t.Figure("clones, fetches and pushes", float64(done), "")
	t.Figure("failed", float64(failed), "")
	var medians []float64
	for i, quarter := range slices.Collect(slices.Chunk(samples, samplesPerQuarter)) {
		var heaps []float64
		for _, u := range quarter {
			heaps = append(heaps, float64(u.LiveHeap)/mb)
		}
		medians = append(medians, report.Median(heaps))
		t.Figure(fmt.Sprintf("live heap in quarter %d", i+1), medians[i], "MB")
	}
	t.Figure("live heap in quarter 4 over quarter 2", medians[3]/medians[1], "")
	for _, kind := range []struct {
		name string
		of   func(suite.Usage) int
	}{
		{"goroutines", func(u suite.Usage) int { return u.Goroutines }},
		{"descriptors", func(u suite.Usage) int { return u.Descriptors }},
		{"mappings", func(u suite.Usage) int { return u.Mappings }},
	} {
		for i, half := range slices.Collect(slices.Chunk(samples, len(samples)/2)) {
			most := slices.MaxFunc(half, func(a, b suite.Usage) int { return kind.of(a) - kind.of(b) })
			t.Figure(fmt.Sprintf("most %s in half %d", kind.name, i+1), float64(kind.of(most)), "")
		}
		t.Figure(kind.name+" left over", float64(kind.of(server.After)-kind.of(server.Before)), "")
	}
}
