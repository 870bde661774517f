// Package suite runs jobs: each engine in turn, each run in a new process.
//
// [Run] makes a [Trial] for each run of a job by one engine. The trial starts a
// worker, which is a copy of this program, and talks to it in JSON over its
// standard input and output. The worker does the timed work, or serves HTTP, and
// reports its peak memory. So no run inherits the heap or the caches of another.
// At the end, each engine's answer is compared with git's.
package suite

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/report"
)

// Job is one thing to measure.
type Job struct {
	Name    string   // "group/job".
	Title   string   // For tables.
	Engines []string // Those that can do it. The default is all.

	// Run makes one run. It prepares its inputs, and measures with [Trial.Work],
	// or with [Trial.Serve] and [Trial.Time]. If the trial is to be checked it
	// sets the Answer, which must be the same for all engines.
	Run func(context.Context, *Trial) error

	// Work is what [Trial.Work] runs in a new process, with the same arguments.
	Work func(ctx context.Context, t *Trial, args []string) error

	CheckApart bool // Checking would distort a timing, so it gets its own run.
	Long       bool // It runs once, and may take five times the timeout.
}

// Options are the same for all jobs.
type Options struct {
	Engines        []string
	Runs, PeerRuns int           // For gitkeel and git, and for go-git.
	Timeout        time.Duration // For the timed part of one run.
	Soak           time.Duration
	Verify         bool   // Check that outputs agree.
	Small          bool   // Shrink fixed sizes and counts, to try the jobs out.
	Profiles       string // A directory for gitkeel's CPU profiles, if any.
}

// A peer that took this long is not run again just to be checked.
const slowPeer = 5 * time.Second

// Run runs a job, and logs each run. The error is for gitkeel or git failing or
// disagreeing; what goes wrong for go-git is only a result.
func Run(ctx context.Context, job Job, c *corpus.Corpus, opts Options, log io.Writer) (report.Row, error) {
	r := runner{job, c, opts, log, map[string]*report.Result{}}
	names := slices.DeleteFunc(slices.Clone(opts.Engines), func(name string) bool {
		return job.Engines != nil && !slices.Contains(job.Engines, name)
	})
	for _, name := range names {
		r.results[name] = new(report.Result)
	}
	for round := range max(opts.Runs, opts.PeerRuns) {
		for _, name := range names {
			if round < r.runs(name) {
				r.try(ctx, name, true, opts.Verify && round == 0 && !job.CheckApart)
			}
		}
		slices.Reverse(names) // So that no engine always follows the same one.
	}
	if opts.Verify && job.CheckApart {
		for _, name := range names {
			if !engine.IsPeer(name) || r.results[name].Time() < slowPeer {
				r.try(ctx, name, false, true)
			}
		}
	}
	r.compare()
	errs := []error{ctx.Err()}
	for name, result := range r.results {
		if result.Failure != "" && !engine.IsPeer(name) {
			errs = append(errs, fmt.Errorf("%s: %s: %s", job.Name, name, result.Failure))
		}
	}
	return report.Row{Job: job.Name, Title: job.Title, Results: r.results}, errors.Join(errs...)
}

type runner struct {
	job     Job
	corpus  *corpus.Corpus
	opts    Options
	log     io.Writer
	results map[string]*report.Result
}

func (r *runner) runs(name string) int {
	switch {
	case r.job.Long:
		return 1
	case engine.IsPeer(name):
		return r.opts.PeerRuns
	}
	return r.opts.Runs
}

// try makes one run, unless an earlier one did not finish.
func (r *runner) try(ctx context.Context, name string, timed, check bool) {
	result := r.results[name]
	if result.Stopped() || ctx.Err() != nil {
		return
	}
	t := &Trial{Options: r.opts, Job: r.job.Name, EngineName: name, Corpus: r.corpus, Check: check}
	if r.job.Long {
		t.Timeout *= 5
	}
	if !timed {
		t.Timeout *= 3 // Checking is slower, and the run is known to end.
	} else if name == engine.Gitkeel && r.opts.Profiles != "" {
		t.Profile = filepath.Join(r.opts.Profiles, strings.ReplaceAll(r.job.Name, "/", "-")+".prof")
	}
	start := time.Now()
	err := r.run(ctx, t)
	outcome := "checked"
	switch {
	case errors.Is(err, errors.ErrUnsupported) && engine.IsPeer(name):
		result.Unsupported, outcome = true, "unsupported"
	case errors.Is(err, errTimeout):
		result.Over, outcome = t.Timeout, "timed out"
	case err != nil:
		result.Failure, outcome = err.Error(), "failed: "+err.Error()
	case timed:
		result.Samples = append(result.Samples, t.Sample)
		outcome = "done"
		if t.Sample.Time > 0 {
			outcome = t.Sample.Time.Round(time.Microsecond).String()
		}
	}
	if check && err == nil {
		result.Answer = t.Answer
	}
	fmt.Fprintf(r.log, "%-24s %-10s %s (%.1fs in all)\n", r.job.Name, name, outcome, time.Since(start).Seconds())
}

func (r *runner) run(ctx context.Context, t *Trial) (err error) {
	if t.Engine, err = engine.New(t.EngineName, t.Corpus.Format); err != nil {
		return err
	}
	if t.Dir, err = os.MkdirTemp(t.Corpus.Dir, "tmp_"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(t.Dir)) }()
	defer t.killWorkers()
	return r.job.Run(ctx, t)
}

// compare fails each engine whose answer is not git's.
func (r *runner) compare() {
	git := r.results[engine.Git]
	if git == nil || git.Answer == "" {
		return
	}
	for name, result := range r.results {
		if result.Answer != "" && result.Answer != git.Answer {
			result.Failure = fmt.Sprintf("its output is %q, and git's is %q", result.Answer, git.Answer)
			fmt.Fprintf(r.log, "%-24s %-10s failed: %s\n", r.job.Name, name, result.Failure)
		}
	}
}

// settle flushes what the preparation wrote, so that a sync in the timed work
// does not have to.
func (o Options) settle() {
	if !o.Small {
		syscall.Sync()
	}
}
