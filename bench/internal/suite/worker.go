package suite

import (
	"context"
	"encoding/json"
	"errors"
	"net/http/httptest"
	"os"
	"runtime/pprof"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/engine"
)

const workerVariable = "GITKEEL_BENCH_WORKER"

// IsWorker reports whether a trial started this process, which must then call
// [WorkerMain] and nothing else.
func IsWorker() bool { return os.Getenv(workerVariable) != "" }

// WorkerMain carries out the order on standard input.
func WorkerMain(ctx context.Context, jobs []Job) error {
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	var o order
	if err := in.Decode(&o); err != nil {
		return err
	}
	t := o.Trial
	m := startMeter(t.EngineName == engine.Git)
	err := profiled(t.Profile, func() (err error) {
		if t.Engine, err = engine.New(t.EngineName, t.Corpus.Format); err != nil {
			return err
		}
		if o.Root != "" {
			return serve(ctx, o, m, in, out)
		}
		job := jobs[slices.IndexFunc(jobs, func(j Job) bool { return j.Name == t.Job })]
		start := time.Now()
		err = job.Work(ctx, t, o.Args)
		t.Sample.Time = time.Since(start)
		return err
	})
	last := reply{Sample: t.Sample, Answer: t.Answer, Usage: m.usage()}
	if err != nil {
		last.Err = err.Error()
	}
	return out.Encode(last)
}

func serve(ctx context.Context, o order, m *meter, in *json.Decoder, out *json.Encoder) error {
	before := m.usage()
	handler, closer, err := o.Trial.Engine.Serve(ctx, o.Root, o.Serve)
	if err != nil {
		return err
	}
	server := httptest.NewServer(handler)
	err = out.Encode(reply{URL: server.URL, Usage: before})
	for err == nil && in.Decode(new(struct{})) == nil {
		err = out.Encode(reply{Usage: m.usage()})
	}
	server.Close()
	return errors.Join(err, closer())
}

func profiled(path string, fn func() error) error {
	if path == "" {
		return fn()
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	if err = pprof.StartCPUProfile(f); err == nil {
		err = fn()
		pprof.StopCPUProfile()
	}
	return errors.Join(err, f.Close())
}
