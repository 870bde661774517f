package helper

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/internal/pktline"
)

// A pool is process mode: it keeps the helpers that are between requests.
type pool struct {
	cfg     *Config
	getOnly atomic.Bool // The helper dies unless "get" alone is offered.

	mu   sync.Mutex
	idle []*process
}

func (p *pool) init(ctx context.Context) ([]string, error) {
	proc, fresh, err := p.take(ctx)
	if err != nil {
		return nil, err
	}
	defer p.release(proc)
	if !fresh {
		err = proc.init(ctx)
	}
	return proc.caps, err
}

func (p *pool) call(ctx context.Context, req request) error {
	err := p.attempt(ctx, req)
	if _, died := errors.AsType[*exitError](err); died && slices.Contains(getVerbs(), req.verb) {
		p.cfg.Logger.Warn("helper died; asking a fresh one", "object", req.info.ID, "error", err)
		err = p.attempt(ctx, req)
	}
	return err
}

func (p *pool) attempt(ctx context.Context, req request) error {
	proc, _, err := p.take(ctx)
	if err != nil {
		return err
	}
	defer p.release(proc)
	return proc.call(ctx, req)
}

// take returns an idle helper, or else a fresh one that has had its "init".
func (p *pool) take(ctx context.Context) (proc *process, fresh bool, err error) {
	for proc = p.pop(); proc != nil; proc = p.pop() {
		if proc.usable() {
			return proc, false, nil
		}
		proc.stop()
	}
	if proc, err = p.start(ctx); err != nil {
		return nil, false, err
	}
	if err := proc.init(ctx); err != nil {
		proc.stop()
		return nil, false, err
	}
	return proc, true, nil
}

func (p *pool) pop() (proc *process) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n := len(p.idle); n > 0 {
		proc, p.idle = p.idle[n-1], p.idle[:n-1]
	}
	return proc
}

func (p *pool) release(proc *process) {
	if !proc.usable() {
		proc.stop()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, proc)
}

// start finds the handshake that suits the helper. External ODB helpers die
// unless they are offered all that they want, and read-object helpers if they
// are offered anything but "get".
func (p *pool) start(ctx context.Context) (*process, error) {
	if p.getOnly.Load() {
		proc, _, err := startProcess(ctx, p.cfg, verbGet)
		return proc, err
	}
	proc, refused, err := startProcess(ctx, p.cfg, append(getVerbs(), verbPut, verbHave)...)
	if !refused {
		return proc, err
	}
	proc, _, again := startProcess(ctx, p.cfg, verbGet)
	if again != nil {
		return nil, err
	}
	if len(proc.caps) == 0 { // It is no read-object helper, and died of something else.
		proc.stop()
		return nil, err
	}
	p.getOnly.Store(true)
	return proc, nil
}

func (p *pool) close() error {
	var group errgroup.Group
	for proc := p.pop(); proc != nil; proc = p.pop() {
		group.Go(proc.shutDown)
	}
	return group.Wait()
}

// A process is one running process helper.
type process struct {
	*child
	in   *pktline.Reader
	out  *pktline.Writer
	caps []string
}

// startProcess starts a helper and shakes hands. Refused means that it exited
// on seeing the offer.
func startProcess(ctx context.Context, cfg *Config, offer ...string) (p *process, refused bool, err error) {
	c, err := spawn(cfg, nil, true, true)
	if err != nil {
		return nil, false, err
	}
	const bufferSize = 4 + pktline.MaxData
	p = &process{
		child: c,
		in:    pktline.NewReader(bufio.NewReaderSize(c, bufferSize)),
		out:   pktline.NewWriter(bufio.NewWriterSize(c, bufferSize)),
	}
	defer c.watch(ctx)()
	if err := p.greet(); err != nil {
		return nil, false, p.abandon(err)
	}
	chosen, err := p.exchange(capabilityKey, offer...)
	if err != nil {
		err = p.abandon(err)
		_, refused = errors.AsType[*exitError](err)
		return nil, refused, err
	}
	p.caps = slices.DeleteFunc(valuesOf(capabilityKey, chosen), func(name string) bool { return !slices.Contains(offer, name) })
	c.stderr.setQuiet(false)
	return p, false, nil
}

func (p *process) greet() error {
	lines, err := p.exchange("", clientGreeting, versionLine)
	if err == nil && !slices.Equal(lines, []string{serverGreeting, versionLine}) {
		err = fmt.Errorf("got %.40q", lines[:min(len(lines), 3)])
	}
	if err != nil {
		return fmt.Errorf("bad greeting from the helper: %w", err)
	}
	return nil
}

func (p *process) exchange(prefix string, lines ...string) ([]string, error) {
	if err := sendList(p.out, prefix, lines...); err != nil {
		return nil, err
	}
	return readList(p.in)
}

func (p *process) init(ctx context.Context) error {
	if slices.Contains(p.caps, verbGet) {
		return nil
	}
	err := p.call(ctx, request{verb: verbInit})
	if _, refused := errors.AsType[status](err); refused {
		return errors.New(err.Error()) // It says nothing about the request that is waiting.
	}
	return err
}

func (p *process) call(ctx context.Context, req request) error {
	defer p.watch(ctx)()
	if err := p.send(req); err != nil {
		return p.abandon(err)
	}
	intact, err := readReply(p.in, req)
	if intact && p.in.Rest().Buffered() > 0 {
		intact, err = false, errSurplus
	}
	switch {
	case !intact:
		return p.abandon(err)
	case err == nil || errors.Is(err, statusNotFound):
		p.stderr.reset()
		return err
	}
	p.stderr.awaitLine()
	defer p.stderr.reset()
	return p.stderr.explain(err)
}

func (p *process) send(req request) error {
	keys := requestKeys(req.verb)
	for i, value := range req.values() {
		p.out.Line(keys[i], value)
	}
	p.out.Mark(pktline.Flush)
	if req.body != nil {
		buf := make([]byte, max(1, min(req.body.size, pktline.MaxData)))
		if _, err := io.CopyBuffer(packets{p.out}, req.body.reader(), buf); err != nil {
			return err
		}
		p.out.Mark(pktline.Flush)
	}
	return p.out.Send()
}
