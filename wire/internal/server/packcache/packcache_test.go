package packcache

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
)

type header int

func (header) Size() int64 { return 0 }

type sink struct {
	bytes.Buffer
	header header
}

func (s *sink) Begin(h header) error {
	s.header = h
	return nil
}

// fixture builds replies of one size, each once the gate is open.
type fixture struct {
	*Cache[string, header]
	t     *testing.T
	reply []byte
	gate  chan struct{}
	fail  error

	mu     sync.Mutex
	builds int
}

func newFixture(t *testing.T, budget int64, size int) *fixture {
	return &fixture{Cache: New[string, header](budget), t: t, reply: bytes.Repeat([]byte("0123456"), size/7), gate: make(chan struct{})}
}

func (f *fixture) fetch(ctx context.Context, key string) error {
	var out sink
	_, err := f.Serve(ctx, key, &out, func(ctx context.Context, out Sink[header]) error {
		f.mu.Lock()
		f.builds++
		f.mu.Unlock()
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-f.gate:
		}
		err := out.Begin(7)
		for _, part := range [][]byte{f.reply[:100], f.reply[100:]} {
			_, werr := out.Write(part)
			err = errors.Join(err, werr)
		}
		return errors.Join(err, f.fail)
	})
	if err == nil && (out.header != 7 || !bytes.Equal(out.Bytes(), f.reply)) {
		f.t.Errorf("got header %d and %d bytes", out.header, out.Len())
	}
	return err
}

func (f *fixture) start(ctx context.Context) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f.fetch(ctx, "key") }()
	synctest.Wait()
	return done
}

func (f *fixture) expect(builds int) {
	f.t.Helper()
	var cost int64
	for _, e := range f.entries {
		cost += e.cost
	}
	if f.builds != builds || f.used != cost || cost > f.budget || f.idle.Len() != len(f.entries) {
		f.t.Errorf("%d builds, want %d; %d bytes used, %d in entries; %d of %d idle", f.builds, builds, f.used, cost, f.idle.Len(), len(f.entries))
	}
}

func TestWaitersShareUnlessTheReplyIsTooLarge(t *testing.T) {
	for size, builds := range map[int]int{50_000: 1, 500_000: 4} {
		synctest.Test(t, func(t *testing.T) {
			f := newFixture(t, 1<<20, size)
			a, b, c := f.start(t.Context()), f.start(t.Context()), f.start(t.Context())
			close(f.gate)
			if err := errors.Join(<-a, <-b, <-c, f.fetch(t.Context(), "key")); err != nil {
				t.Error(err)
			}
			f.expect(builds)
		})
	}
}

func TestBuildLastsWhileAnyoneWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 1<<20, 50_000)
		ctx, cancel := context.WithCancel(t.Context())
		leader, waiter := f.start(ctx), f.start(ctx)
		cancel()
		if !errors.Is(<-leader, context.Canceled) || !errors.Is(<-waiter, context.Canceled) {
			t.Error("a build that no one wants went on")
		}
		f.expect(1)

		ctx, cancel = context.WithCancel(t.Context())
		leader, waiter = f.start(ctx), f.start(t.Context())
		cancel()
		synctest.Wait()
		close(f.gate)
		if err := <-waiter; err != nil {
			t.Error(err)
		}
		<-leader //nolint:errcheck // Only its end matters here.
		f.expect(2)
	})
}

func TestFailuresAreNotKept(t *testing.T) {
	f := newFixture(t, 1<<20, 50_000)
	close(f.gate)
	f.fail = errors.New("disk")
	if err := f.fetch(t.Context(), "key"); !errors.Is(err, f.fail) {
		t.Error(err)
	}
	f.fail = nil
	if err := f.fetch(t.Context(), "key"); err != nil {
		t.Error(err)
	}
	f.expect(2)
}

func TestLeastRecentlyUsedGoesFirst(t *testing.T) {
	f := newFixture(t, 300<<10, 60_000) // Room for four.
	close(f.gate)
	for _, key := range "abcdaeab" {
		if err := f.fetch(t.Context(), string(key)); err != nil {
			t.Fatal(err)
		}
	}
	f.expect(6)
}
