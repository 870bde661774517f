package odb

import (
	"context"
	"fmt"
	"io"
	"iter"
	"os"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/object"
)

// timed wraps a backend, and cancels a call that makes no progress for limit. The
// clock restarts with each read of a stream and each entry of a list, so a large
// transfer may take any time. It is stopped while the backend waits for the caller.
type timed struct {
	external.Backend
	limit time.Duration
}

// watchdog times one call. It cancels ctx if its timer runs out.
type watchdog struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
	limit  time.Duration
}

// watch starts a watchdog. The caller passes its ctx to the backend, and stops it.
func (t timed) watch(ctx context.Context) *watchdog {
	w := &watchdog{limit: t.limit}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	w.timer = time.AfterFunc(t.limit, func() {
		w.cancel(fmt.Errorf("no progress for %v: %w", t.limit, os.ErrDeadlineExceeded))
	})
	return w
}

func (w *watchdog) pause()  { w.timer.Stop() }
func (w *watchdog) resume() { w.timer.Reset(w.limit) }

func (w *watchdog) stop() {
	w.pause()
	w.cancel(nil)
}

// explain replaces the error that cancelling caused with the reason for it.
func (w *watchdog) explain(err error) error {
	if err != nil && err != io.EOF && w.ctx.Err() != nil {
		return context.Cause(w.ctx)
	}
	return err
}

func (t timed) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	w := t.watch(ctx)
	defer w.stop()
	// Progress is invisible here, so a large batch gets more time.
	w.timer.Reset(t.limit * time.Duration(1+len(ids)/10_000))
	infos, err := t.Backend.Stat(w.ctx, ids)
	return infos, w.explain(err)
}

func (t timed) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	w := t.watch(ctx)
	r, err := t.Backend.Get(w.ctx, id)
	if err != nil {
		defer w.stop()
		return nil, w.explain(err)
	}
	w.pause() // The body takes over the watchdog, and stops it when it is closed.
	return &object.Reader{Info: r.Info, ReadCloser: timedBody{r, w}}, nil
}

// timedBody is a stream from the backend. The clock runs only during a Read.
type timedBody struct {
	body io.ReadCloser
	*watchdog
}

func (b timedBody) Read(p []byte) (int, error) {
	b.resume()
	defer b.pause()
	n, err := b.body.Read(p)
	return n, b.explain(err)
}

func (b timedBody) Close() error {
	defer b.stop()
	return b.body.Close()
}

func (t timed) Put(ctx context.Context, info object.Info, r io.Reader) error {
	w := t.watch(ctx)
	defer w.stop()
	return w.explain(t.Backend.Put(w.ctx, info, timedSource{r, w}))
}

// timedSource is a stream to the backend. The clock runs only between Reads, because
// during one it is the backend that waits.
type timedSource struct {
	source io.Reader
	*watchdog
}

func (s timedSource) Read(p []byte) (int, error) {
	s.pause()
	defer s.resume()
	return s.source.Read(p)
}

func (t timed) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return func(yield func(object.Info, error) bool) {
		w := t.watch(ctx)
		defer w.stop()
		for info, err := range t.Backend.List(w.ctx) {
			w.pause()
			if !yield(info, w.explain(err)) {
				return
			}
			w.resume()
		}
	}
}

func (t timed) Delete(ctx context.Context, id object.ID) error {
	w := t.watch(ctx)
	defer w.stop()
	return w.explain(t.Backend.Delete(w.ctx, id))
}

// timedRecords gives each call for a record the ODB's time limit.
type timedRecords struct {
	records external.RecordStore
	timed   timed
}

func (t timedRecords) GetRecord(ctx context.Context, name string) ([]byte, error) {
	w := t.timed.watch(ctx)
	defer w.stop()
	content, err := t.records.GetRecord(w.ctx, name)
	return content, w.explain(err)
}

func (t timedRecords) PutRecord(ctx context.Context, name string, content []byte) error {
	w := t.timed.watch(ctx)
	defer w.stop()
	return w.explain(t.records.PutRecord(w.ctx, name, content))
}

func (t timedRecords) ListRecords(ctx context.Context, folder string) ([]string, error) {
	w := t.timed.watch(ctx)
	defer w.stop()
	names, err := t.records.ListRecords(w.ctx, folder)
	return names, w.explain(err)
}

func (t timedRecords) DeleteRecord(ctx context.Context, name string) error {
	w := t.timed.watch(ctx)
	defer w.stop()
	return w.explain(t.records.DeleteRecord(w.ctx, name))
}
