package reliability

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/dirstore"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// saysAbsent reports whether an error could be taken to mean "not there".
func saysAbsent(err error) bool {
	return slices.ContainsFunc([]error{object.ErrNotFound, refs.ErrNotFound, storage.ErrNotRepository, fs.ErrNotExist},
		func(absent error) bool { return errors.Is(err, absent) })
}

// fault fails the nth call, and if it is fatal, all that follow.
type fault struct {
	n     int
	fatal bool // Then only the calls that change the disk are counted.

	calls int
	call  vfstest.Call
	err   error // Nil until it has happened.
}

func (f *fault) hook(c vfstest.Call) error {
	if f.fatal && (f.err != nil || !c.Changes()) {
		return f.err
	} else if f.calls++; f.calls != f.n {
		return nil
	}
	if f.call, f.err = c, syscall.EIO; c.Changes() {
		f.err = syscall.ENOSPC
	}
	return f.err
}

// reported returns what is wrong with the way that a caller was told of the fault.
func (f *fault) reported(err error) error {
	if err != nil && (saysAbsent(err) || !strings.Contains(err.Error(), f.err.Error())) {
		return fmt.Errorf("the caller is told: %w", err)
	}
	return nil
}

// tally returns a count of the faults, or the like, that a test has tried. The
// test fails if it ends without any, since it has then shown nothing.
func tally(t *testing.T, what string) *atomic.Int64 {
	count := new(atomic.Int64)
	t.Cleanup(func() {
		t.Log(count.Load(), what)
		if count.Load() == 0 {
			t.Errorf("no %s were tried", what)
		}
	})
	return count
}

// eachFault tries one fault after another, until try meets none.
func eachFault(t *testing.T, fatal bool, count *atomic.Int64, try func(*fault) error) {
	for n, failures := 1, 0; failures < 10; n++ {
		if !sampled(t, n) {
			continue
		}
		f := &fault{n: n, fatal: fatal}
		if err := try(f); err != nil {
			t.Errorf("failing call %d, %v: %v", n, f.call, err)
			failures++
		}
		if f.err == nil {
			return
		}
		count.Add(1)
	}
}

// suffer opens the repository and runs the operation, with a fault.
func (tr *trial) suffer(t *testing.T, f *fault) (m *machine, err error) {
	m = must(powerOn(t, tr.start.Disk(), tr.store))
	m.disk.OnCall(f.hook)
	if err = m.open(); err == nil {
		err = tr.run(m)
	}
	if f.fatal {
		m.stop()
	}
	m.disk.OnCall(nil)
	return m, err
}

// recover returns what is wrong after the operation has met a fault and returned err.
func (tr *trial) recover(t *testing.T, m *machine, f *fault, err error) error {
	if f.err == nil {
		return err
	} else if err == nil { // It found a way round, so it must keep its word.
		return tr.restart(t, cut{m.disk.Cut(nil), "after a success", true}, nil)
	} else if err := errors.Join(f.reported(err), m.open()); err != nil {
		return err
	} else if err := tr.verify(m, false); err != nil {
		return err
	}
	return tr.finish(t, m)
}

func TestFaults(t *testing.T) {
	count := tally(t, "faults")
	eachTrial(t, everyTrial, func(t *testing.T, tr *trial) {
		eachFault(t, false, count, func(f *fault) error {
			m, err := tr.suffer(t, f)
			defer m.stop()
			return tr.recover(t, m, f, err)
		})
	})
}

// A killed process leaves files that look finished but were never synced. The
// next one must not build on them as they are.
func TestKillAndThenPowerCut(t *testing.T) {
	count := tally(t, "kills")
	eachTrial(t, everyTrial, func(t *testing.T, tr *trial) {
		eachFault(t, true, count, func(f *fault) error {
			dead, err := tr.suffer(t, f)
			if f.err == nil {
				return err
			}
			m, err := boot(t, dead.disk, tr.store)
			defer m.stop()
			if err != nil {
				return err
			}
			return tr.finish(t, m)
		})
	})
}

// flaky is a backend whose calls fail as a hook says. A put may fail before or
// after it has taken effect.
type flaky struct {
	external.Backend
	mu   sync.Mutex
	hook func(vfstest.Call) error
}

func (b *flaky) step(op string) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.hook(vfstest.Call{Op: op})
}

func (b *flaky) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	if err := b.step("stat"); err != nil {
		return nil, err
	}
	return b.Backend.Stat(ctx, ids)
}

func (b *flaky) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	if err := b.step("open"); err != nil {
		return nil, err
	}
	r, err := b.Backend.Get(ctx, id)
	if err == nil {
		if err := b.step("read"); err != nil {
			_ = r.Close()
			r.ReadCloser = io.NopCloser(iotest.ErrReader(err))
		}
	}
	return r, err
}

func (b *flaky) Put(ctx context.Context, info object.Info, r io.Reader) error {
	if err := b.step("write"); err != nil {
		return err
	}
	return errors.Join(b.Backend.Put(ctx, info, r), b.step("sync"))
}

func TestBackendFaults(t *testing.T) {
	count := tally(t, "faults")
	eachTrial(t, func(store, _ string) bool { return store == "files" }, func(t *testing.T, tr *trial) {
		for _, required := range []string{"true", "false"} {
			eachFault(t, false, count, func(f *fault) error {
				m := must(powerOn(t, tr.start.Disk(), tr.store))
				defer m.stop()
				backend := &flaky{Backend: must(dirstore.Open(m.disk, odbDir, "")), hook: f.hook}
				m.opts.ODBs, m.opts.Config = []storage.ODB{{Name: "media", Backend: backend}}, []string{"odb.media.required=" + required}
				check(t, m.open())
				err := tr.run(m)
				backend.hook = func(vfstest.Call) error { return nil }
				return tr.recover(t, m, f, err)
			})
		}
	})
}
