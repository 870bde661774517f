package suite

import (
	"context"
	"errors"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/report"
)

var errTimeout = errors.New("timed out")

// Trial is one run of a job by one engine.
type Trial struct {
	Options
	Job        string
	EngineName string
	Engine     engine.Engine `json:"-"`
	Corpus     *corpus.Corpus
	Dir        string // Empty at first, and removed afterwards.
	Check      bool   // Whether to set Answer.
	Profile    string // Where a worker writes its CPU profile, if anywhere.

	Sample report.Sample
	Answer string

	workers []*worker
}

// Size returns full, or small if the jobs are only being tried out.
func (t *Trial) Size(full, small int) int {
	if t.Small {
		return small
	}
	return full
}

// Figure adds a measurement to the sample.
func (t *Trial) Figure(name string, value float64, unit string) {
	t.Sample.Figures = append(t.Sample.Figures, report.Figure{Name: name, Value: value, Unit: unit})
}

// Time makes the time of fn the sample's.
func (t *Trial) Time(ctx context.Context, fn func(context.Context) error) error {
	return t.withTimeout(ctx, func(ctx context.Context) error {
		start := time.Now()
		err := fn(ctx)
		t.Sample.Time = time.Since(start)
		return err
	})
}

// withTimeout runs fn, and returns errTimeout if the trial's timeout stopped it.
func (t *Trial) withTimeout(ctx context.Context, fn func(context.Context) error) error {
	t.settle()
	ctx, cancel := context.WithTimeoutCause(ctx, t.Timeout, errTimeout)
	defer cancel()
	err := fn(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// Work runs the job's Work in a new process, and takes its sample and answer.
// The time is that of the function, without the start of the process.
func (t *Trial) Work(ctx context.Context, args ...string) error {
	return t.withTimeout(ctx, func(ctx context.Context) error {
		w, err := t.start(ctx, order{Trial: t, Args: args})
		if err != nil {
			return err
		}
		last, err := w.finish()
		t.Sample, t.Answer = last.Sample, last.Answer
		t.recordPeaks(last.Usage)
		return err
	})
}

func (t *Trial) recordPeaks(u Usage) {
	t.Sample.Resident, t.Sample.Under, t.Sample.Heap = u.PeakResident, u.Under, u.PeakHeap
}

// Server is an engine's HTTP server, in a process that ends with the trial.
type Server struct {
	URL string // Of its root, on loopback.

	// The process's usage before it began to serve, and once it has been stopped.
	Before, After Usage

	trial  *Trial
	worker *worker
}

// Serve starts an engine's server for the repositories in root.
func (t *Trial) Serve(ctx context.Context, name, root string, opts engine.ServeOptions) (*Server, error) {
	// The server's engine need not be the one that the trial measures.
	serverTrial := *t
	serverTrial.EngineName = name
	if name != engine.Gitkeel {
		serverTrial.Profile = ""
	}
	w, err := t.start(ctx, order{Trial: &serverTrial, Root: root, Serve: opts})
	if err != nil {
		return nil, err
	}
	first, err := w.receive()
	return &Server{URL: first.URL, Before: first.Usage, trial: t, worker: w}, err
}

// Usage collects the server's garbage, and returns what it then holds.
func (s *Server) Usage() (Usage, error) {
	if _, err := s.worker.in.Write([]byte("{}\n")); err != nil {
		return Usage{}, err
	}
	r, err := s.worker.receive()
	return r.Usage, err
}

// Stop ends the server, and makes its peak memory the sample's.
func (s *Server) Stop() error {
	last, err := s.worker.finish()
	s.After = last.Usage
	s.trial.recordPeaks(last.Usage)
	return err
}
