// Command bench times gitkeel, stock git and go-git on the same jobs, and checks
// that their outputs agree. docs/benchmarks.md is its manual.
//
// Below internal, corpus prepares the repository, jobs says what to measure,
// engine does that work with each contestant, suite runs and times it, and report
// shows the results.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/jobs"
	"github.com/gitkeel/gitkeel/bench/internal/report"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

type command struct {
	suite.Options
	jobs, engines, work, json, svg string
	scale                          float64
	list, load, regc               bool
	args                           []string
	out, log                       io.Writer
}

func run(ctx context.Context, args []string, out, log io.Writer) error {
	if child, err := jobs.Child(ctx); child {
		return err
	}
	c := &command{out: out, log: log}
	if err := c.parse(args); err != nil {
		return err
	}
	switch {
	case c.list:
		for _, job := range jobs.All() {
			fmt.Fprintf(out, "%-24s %s\n", job.Name, job.Title)
		}
		return nil
	case c.load:
		reports, err := report.Load(c.args...)
		if err != nil {
			return err
		}
		return c.show(reports...)
	}
	return c.measure(ctx)
}

func (c *command) parse(args []string) error {
	f := flag.NewFlagSet("bench", flag.ContinueOnError)
	f.SetOutput(c.log)
	f.Usage = func() {
		fmt.Fprintln(c.log, "usage: go run . [flags] [REPOSITORY]\n       go run . -load [-svg FILE] JSON...")
		f.PrintDefaults()
	}
	f.StringVar(&c.jobs, "jobs", "^"+jobs.Core, "run the jobs whose names match this `regexp`")
	f.BoolVar(&c.list, "list", false, "list all jobs")
	f.StringVar(&c.engines, "engines", strings.Join(engine.Names(), ","), "the `list` of engines to run")
	f.IntVar(&c.Runs, "runs", 3, "runs of each job by gitkeel and git")
	f.IntVar(&c.PeerRuns, "peer-runs", 1, "runs of each job by go-git")
	f.DurationVar(&c.Timeout, "timeout", time.Minute, "give up on a run after this long")
	f.DurationVar(&c.Soak, "soak", 10*time.Minute, "the length of the soak")
	f.BoolVar(&c.Verify, "check", true, "check that outputs agree with git's")
	f.BoolVar(&c.Small, "small", false, "shrink fixed sizes and counts, to try the jobs out; the figures then mean nothing")
	f.Float64Var(&c.scale, "scale", 1, "the size of the generated repository")
	f.StringVar(&c.work, "work", "", "keep prepared inputs in this `directory` (default: a temporary one)")
	f.BoolVar(&c.regc, "regc", false, "make gitkeel's maintained copy again")
	f.StringVar(&c.Profiles, "profile", "", "write a CPU profile of gitkeel for each job into this `directory`")
	f.StringVar(&c.json, "json", "", "save the results in this `file`")
	f.StringVar(&c.svg, "svg", "", "draw the core jobs in this `file`")
	f.BoolVar(&c.load, "load", false, "run nothing, and show saved results")
	if err := f.Parse(args); err != nil {
		return err
	}
	c.args, c.Engines = f.Args(), slices.Compact(slices.Sorted(strings.SplitSeq(c.engines, ",")))
	for _, name := range c.Engines {
		if !slices.Contains(engine.Names(), name) {
			return fmt.Errorf("unknown engine %q: there are %s", name, strings.Join(engine.Names(), ", "))
		}
	}
	switch {
	case c.load && len(c.args) == 0:
		return errors.New("-load needs a JSON file")
	case !c.load && len(c.args) > 1:
		return errors.New("give at most one repository, after the flags")
	case c.Runs < 1 || c.PeerRuns < 1 || c.scale <= 0 || c.Timeout <= 0 || c.Soak <= 0:
		return errors.New("-runs, -peer-runs, -scale, -timeout and -soak must be positive")
	}
	return nil
}

func (c *command) measure(ctx context.Context) (err error) {
	pattern, err := regexp.Compile(c.jobs)
	if err != nil {
		return fmt.Errorf("-jobs: %w", err)
	}
	chosen := slices.DeleteFunc(jobs.All(), func(j suite.Job) bool { return !pattern.MatchString(j.Name) })
	if len(chosen) == 0 {
		return fmt.Errorf("no job matches %q: see -list", c.jobs)
	}
	if c.work == "" {
		if c.work, err = os.MkdirTemp("", "gitkeel-bench-"); err != nil {
			return err
		}
		defer os.RemoveAll(c.work)
	}
	source, err := c.prepare(ctx)
	if err != nil {
		return err
	}
	r := &report.Report{Corpus: source.Name, Objects: source.Objects, PackBytes: source.Size}
	if c.Small { // So that no one takes these for real figures, or merges them.
		r.Corpus += " (-small)"
	}
	if r.Machine, err = machine(ctx); err != nil {
		return err
	}
	var failures error
	for _, job := range chosen {
		row, err := suite.Run(ctx, job, source, c.Options, c.log)
		failures = errors.Join(failures, err)
		if ctx.Err() != nil {
			break
		}
		r.Rows = append(r.Rows, row)
		if c.json != "" { // After each job, so that an interruption loses little.
			if err := r.Save(c.json); err != nil {
				return err
			}
		}
	}
	return errors.Join(c.show(r), failures)
}

func (c *command) prepare(ctx context.Context) (source *corpus.Corpus, err error) {
	if c.Profiles != "" {
		if err := os.MkdirAll(c.Profiles, 0o777); err != nil {
			return nil, err
		}
	}
	work, err := filepath.Abs(c.work)
	if err != nil {
		return nil, err
	}
	if len(c.args) == 0 {
		source, err = corpus.Generated(ctx, work, c.scale)
	} else {
		source, err = corpus.Open(ctx, work, c.args[0])
	}
	if err == nil && c.regc {
		err = jobs.Forget(source)
	}
	return source, err
}

// show prints every report, and draws the first.
func (c *command) show(reports ...*report.Report) error {
	for _, r := range reports {
		fmt.Fprintln(c.out)
		if err := r.WriteTables(c.out); err != nil {
			return err
		}
	}
	if c.svg == "" {
		return nil
	}
	var svg strings.Builder
	if err := reports[0].WriteChart(&svg, jobs.Core); err != nil {
		return err
	}
	return os.WriteFile(c.svg, []byte(svg.String()), 0o666)
}
