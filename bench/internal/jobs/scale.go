package jobs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

func scaleJobs() []suite.Job {
	return []suite.Job{
		{Name: "scale/clones", Title: "serve 100 full clones at once", Engines: onlyGitkeel(), Long: true, Run: manyClones},
		{Name: "scale/cores", Title: "random reads on one handle", Engines: onlyGitkeel(), Run: runReadOnCores, Work: readOnCores},
		{Name: "scale/repos", Title: "1,000 open repositories", Engines: onlyGitkeel(), Long: true, Run: runManyRepos, Work: manyRepos},
	}
}

func manyClones(ctx context.Context, t *suite.Trial) error {
	t.Check = false // The core job checks this very reply.
	err := fetch{copies: 100, atOnce: 100}.run(ctx, t)
	t.Sample.Pack = 0
	t.Figure("peak heap", float64(t.Sample.Heap)/mb, "MB")
	return err
}

func runReadOnCores(ctx context.Context, t *suite.Trial) error {
	repo, list, err := readInputs(ctx, t)
	if err != nil {
		return err
	}
	return workUntimed(ctx, t, repo, list)
}

func readOnCores(ctx context.Context, t *suite.Trial, args []string) error {
	ids, err := loadIDs(args[1])
	if err != nil {
		return err
	}
	cores := runtime.GOMAXPROCS(0)
	one, errOne := readRate(ctx, args[0], ids, 1)
	all, errAll := readRate(ctx, args[0], ids, cores)
	t.Figure("on one core", one, "a second")
	t.Figure(fmt.Sprintf("on %d cores", cores), all, "a second")
	t.Figure("speed-up", all/one, "times")
	return errors.Join(errOne, errAll)
}

// readRate shares the reads among a goroutine for each core, on a new handle.
func readRate(ctx context.Context, path string, ids []object.ID, cores int) (float64, error) {
	runtime.GOMAXPROCS(cores)
	repo, err := storage.Open(ctx, path, nil)
	if err != nil {
		return 0, err
	}
	var g errgroup.Group
	start := time.Now()
	for part := range slices.Chunk(ids, (len(ids)+cores-1)/cores) {
		g.Go(func() error { return readIDs(ctx, repo, part, new(engine.Sink)) })
	}
	err = g.Wait()
	return float64(len(ids)) / time.Since(start).Seconds(), errors.Join(err, repo.Close())
}

func runManyRepos(ctx context.Context, t *suite.Trial) error {
	repo, list, err := readInputs(ctx, t)
	if err != nil {
		return err
	}
	args := []string{list}
	for i := range t.Size(1000, 5) {
		args = append(args, filepath.Join(t.Dir, fmt.Sprint(i, ".git")))
		if err := corpus.Copy(repo, args[len(args)-1]); err != nil {
			return err
		}
	}
	err = workUntimed(ctx, t, args...)
	t.Sample.Resident = 0 // It counts a page of the linked pack once for each mapping.
	return err
}

func manyRepos(ctx context.Context, t *suite.Trial, args []string) error {
	const budget = 64 * mb
	ids, err := loadIDs(args[0])
	if err != nil {
		return err
	}
	start := suite.CurrentUsage()
	opts, sink := &storage.Options{Cache: pack.NewCache(budget)}, new(engine.Sink)
	var repos []*storage.Repository
	for _, path := range args[1:] {
		repo, err := storage.Open(ctx, path, opts)
		if err != nil {
			return err
		}
		defer repo.Close()
		if _, err := repo.Stat(ctx, ids[0]); err != nil { // It opens the pack.
			return err
		}
		repos = append(repos, repo)
	}
	opened := suite.CurrentUsage()
	for i, repo := range repos {
		if err := readIDs(ctx, repo, ids[i*len(ids)/len(repos):(i+1)*len(ids)/len(repos)], sink); err != nil {
			return err
		}
	}
	read, n := suite.CurrentUsage(), float64(len(repos))
	t.Figure("heap for each, unused", float64(opened.LiveHeap-start.LiveHeap)/n/1e3, "kB")
	t.Figure("descriptors for each", float64(read.Descriptors-start.Descriptors)/n, "")
	t.Figure("heap added by reading, with a 64 MB cache", float64(read.LiveHeap-opened.LiveHeap)/mb, "MB")
	return nil
}

func loadIDs(list string) (ids []object.ID, err error) {
	data, err := os.ReadFile(list)
	for hex := range strings.FieldsSeq(string(data)) {
		id, err := object.ParseID(hex)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, err
}

func readIDs(ctx context.Context, repo *storage.Repository, ids []object.ID, to *engine.Sink) error {
	for _, id := range ids {
		if err := to.ReadObject(ctx, repo, id); err != nil {
			return err
		}
	}
	return nil
}
