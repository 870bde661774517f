package helper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
)

// script is script mode.
type script struct{ cfg *Config }

func (s script) init(ctx context.Context) (caps []string, err error) {
	const limit = 1 << 20 // Roomy, because it may hold the chatter of real work.
	err = s.call(ctx, request{verb: verbInit, receive: func(r io.Reader, _ *object.Info) error {
		text, err := io.ReadAll(io.LimitReader(r, limit+1))
		if len(text) > limit {
			return fmt.Errorf("the helper printed more than %d bytes", limit)
		}
		caps = valuesOf(capabilityKey, strings.Split(string(text), "\n"))
		return err
	}})
	return slices.Compact(caps), err
}

func (s script) call(ctx context.Context, req request) error {
	c, err := spawn(s.cfg, req.values(), req.receive != nil, req.quiet)
	if err != nil {
		return err
	}
	defer c.watch(ctx)()
	if req.body != nil {
		// A script need not read what it already has, so its exit status alone counts.
		if _, err := io.Copy(c, req.body.reader()); err != nil && !c.hungUp {
			return c.abandon(err)
		}
	}
	_ = c.stdin.Close()
	if req.receive != nil {
		err = req.receive(c, nil)
		// A script that failed has the last word over what it printed.
		if err != nil && !c.hungUp && !errors.Is(err, object.ErrCorrupt) {
			return c.abandon(err)
		}
		if _, drained := io.CopyN(io.Discard, c, 64<<10); drained != io.EOF {
			return c.abandon(cmp.Or(err, errSurplus))
		}
	}
	if exit := c.wait(); exit != nil {
		err = exit
	}
	c.stop()
	return c.stderr.explain(err)
}

func (script) close() error { return nil }
