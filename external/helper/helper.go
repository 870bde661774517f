// Package helper speaks git's external ODB helper protocols from both sides.
// [New] makes a backend of a helper program, and [Serve] makes a helper program
// of a backend.
//
// A process helper runs for long and exchanges packets on its standard input
// and output; a read-object hook is one too. A script helper runs once for each
// request, which it takes from its arguments.
//
// Either kind is first sent "init", and says which verbs it knows: "have" lists its
// objects, "put_raw_obj" stores one, and there are four ways to get one. A [Helper]
// turns each backend call into such a request, runs it on a free copy of the
// program, and kills a copy that stalls or breaks the protocol.
//
// Content passes through memory, or a temporary file when it is large. So an
// open reader or a slow source never ties a helper up, and a helper never sees
// part of an object.
package helper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/object"
)

// Config describes a helper. Only Command is required.
type Config struct {
	// Command is a shell fragment. A script gets its arguments appended.
	Command string

	// Script selects script mode rather than process mode.
	Script bool

	// Program says that Command is the path of a program, to run without a shell.
	Program bool

	// Format is that of the repository. Objects of another are not listed.
	Format object.Format

	// Dir is where the helper runs: the top of the work tree, or the
	// repository itself if it is bare. GitDir becomes its GIT_DIR, and holds
	// the temporary files if it can.
	Dir, GitDir string

	// Processes is how many copies may run at once. The default is one
	// process helper, or eight scripts.
	Processes int

	// Timeout is how long the helper may keep us waiting without taking or
	// sending a byte; its standard error does not count. It also bounds the wait
	// for the helper's exit in Close. The default is five minutes.
	Timeout time.Duration

	// MaxUnsized limits an object whose size the helper announces neither in
	// its reply nor through "have". The default is 2 GiB.
	MaxUnsized int64

	// MaxObjects limits the reply to "have", which is kept in memory. The
	// default is 4,000,000.
	MaxObjects int

	// Logger gets the helper's standard error, as warnings.
	Logger *slog.Logger

	// Local rescans the repository's own store and reads from it. A helper
	// that offers only "get" or "get_direct" delivers there.
	Local func(ctx context.Context, id object.ID) (*object.Reader, error)
}

// Helper is an external.Backend that runs a helper program. The helper starts
// on first use, and again after it dies, hangs or breaks the protocol. What it
// leaves running when it exits is ended too, unless that has left its process
// group.
type Helper struct {
	cfg   Config
	mode  mode
	index index

	life     context.Context // Ends with Close.
	end      context.CancelCauseFunc
	slots    chan struct{} // One for each copy that is at work.
	learning chan struct{} // Held while learning the capabilities.

	closing  sync.Once
	closeErr error

	mu      sync.Mutex
	caps    []string // Nil until known.
	aborted []string
}

// A mode is one way to talk to a helper.
type mode interface {
	// init sends "init" and returns the capabilities.
	init(ctx context.Context) ([]string, error)

	call(ctx context.Context, req request) error

	// close is called once no call is in progress.
	close() error
}

// New returns a Helper. It starts nothing yet.
func New(cfg Config) *Helper {
	h := &Helper{cfg: cfg, learning: make(chan struct{}, 1)}
	h.index.loading = make(chan struct{}, 1)
	h.life, h.end = context.WithCancelCause(context.Background())
	copies := 1
	h.mode = &pool{cfg: &h.cfg}
	if cfg.Script {
		h.mode, copies = script{&h.cfg}, 8
	}
	h.slots = make(chan struct{}, cmp.Or(max(cfg.Processes, 0), copies))
	h.cfg.Timeout = cmp.Or(max(cfg.Timeout, 0), 5*time.Minute)
	h.cfg.MaxUnsized = cmp.Or(max(cfg.MaxUnsized, 0), 2<<30)
	h.cfg.MaxObjects = cmp.Or(max(cfg.MaxObjects, 0), 4_000_000)
	h.cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	return h
}

// Init sends "init", even if it has been sent before, and forgets what the
// helper said it has. A read-object helper, which knows no "init", is only started.
func (h *Helper) Init(ctx context.Context) error {
	defer h.index.expire()
	_, err := h.capabilities(ctx, true)
	return err
}

// Capabilities returns what the helper advertises, less what it has aborted.
// It starts the helper if that is not yet known.
func (h *Helper) Capabilities(ctx context.Context) ([]string, error) {
	caps, err := h.capabilities(ctx, false)
	return slices.DeleteFunc(slices.Clone(caps), h.hasAborted), err
}

// capabilities returns all that the helper advertises.
func (h *Helper) capabilities(ctx context.Context, afresh bool) ([]string, error) {
	known := func() []string {
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.caps
	}
	if err := cmp.Or(context.Cause(h.life), ctx.Err()); err != nil {
		return nil, err
	}
	if caps := known(); caps != nil && !afresh {
		return caps, nil
	}
	if err := h.acquire(ctx, h.learning); err != nil {
		return nil, err
	}
	defer func() { <-h.learning }()
	caps := known()
	if caps != nil && !afresh {
		return caps, nil
	}
	err := h.work(ctx, func(ctx context.Context) (err error) {
		caps, err = h.mode.init(ctx)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("init: %w", err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.caps = append([]string{}, caps...)
	return h.caps, nil
}

func (h *Helper) hasAborted(verb string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Contains(h.aborted, verb)
}

// call sends one request, unless the helper has aborted that kind.
func (h *Helper) call(ctx context.Context, req request) error {
	return h.work(ctx, func(ctx context.Context) error {
		if h.hasAborted(req.verb) {
			return fmt.Errorf("earlier, %w", statusAbort)
		}
		err := h.mode.call(ctx, req)
		if errors.Is(err, statusAbort) {
			h.mu.Lock()
			defer h.mu.Unlock()
			h.aborted = append(h.aborted, req.verb)
		}
		return err
	})
}

// work waits until one more copy of the helper may be at work, and runs fn. Close
// cancels the context that fn gets.
func (h *Helper) work(ctx context.Context, fn func(context.Context) error) error {
	if err := h.acquire(ctx, h.slots); err != nil {
		return err
	}
	defer func() { <-h.slots }()
	if err := cmp.Or(context.Cause(h.life), ctx.Err()); err != nil {
		return err
	}
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(h.life, cancel)()
	if err := fn(inner); err != nil {
		return cmp.Or(context.Cause(h.life), ctx.Err(), err)
	}
	return nil
}

func (h *Helper) acquire(ctx context.Context, semaphore chan struct{}) error {
	select {
	case semaphore <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-h.life.Done():
		return context.Cause(h.life)
	}
}

// Delete implements external.Backend. The protocols have no way to delete, so
// the error matches errors.ErrUnsupported.
func (h *Helper) Delete(_ context.Context, id object.ID) error {
	return fmt.Errorf("delete %s: a helper cannot delete: %w", id, errors.ErrUnsupported)
}

// Close ends the calls in progress and leaves no process. An idle helper gets
// the end of its input, and Close waits for it to exit. If it exits with a failure,
// or is killed because [Config.Timeout] has passed, Close returns an error: what
// the helper had left to do may not be done. Readers that are open stay usable.
func (h *Helper) Close() error {
	h.closing.Do(func() {
		h.end(fmt.Errorf("the helper is closed: %w", fs.ErrClosed))
		for range cap(h.slots) {
			h.slots <- struct{}{}
		}
		h.closeErr = h.mode.close()
	})
	return h.closeErr
}

// A request is one instruction to a helper.
type request struct {
	verb  string
	info  object.Info // As much as the verb needs.
	body  *spool      // For a put.
	quiet bool        // The helper may well not know the verb, and complain.

	// receive reads the content of the reply, and is nil if none is expected.
	// A read fails if the helper then says that it failed. Announced is nil
	// unless the reply gave a type and size. It may be called a second time.
	receive func(content io.Reader, announced *object.Info) error
}
