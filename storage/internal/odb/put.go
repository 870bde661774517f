package odb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/object"
)

const (
	// putWorkers hides the latency of a sync or a request.
	putWorkers = 4

	// maxFailures in a row mean that an ODB is down. The other blobs then stay
	// local without each waiting out a timeout.
	maxFailures = 8
)

// PutOptions adjust PutAll.
type PutOptions struct {
	// Confirm asks each ODB afterwards whether it has the blobs, and makes
	// every failure an error. A blob that it had already must read back whole,
	// or is put again.
	Confirm bool

	// Progress is called, perhaps concurrently, after each blob.
	Progress func(done int64)
}

// PutAll puts each blob that its ODB lacks, and returns those that are now
// there. The others failed in an ODB that is not required.
func PutAll(ctx context.Context, blobs []Located, read func(context.Context, object.ID) (*object.Reader, error), opts PutOptions) ([]Located, error) {
	p := putter{PutOptions: opts, read: read}
	var stored []Located
	for rest := slices.Clone(blobs); len(rest) > 0; {
		var group []Located
		o := rest[0].ODB
		rest = slices.DeleteFunc(rest, func(b Located) bool {
			if b.ODB == o {
				group = append(group, b)
			}
			return b.ODB == o
		})
		group, err := p.putGroup(ctx, o, group)
		if err == nil && opts.Confirm {
			err = o.confirm(ctx, group)
		}
		if err != nil {
			return nil, err
		}
		stored = append(stored, group...)
	}
	return stored, nil
}

type putter struct {
	PutOptions
	read func(context.Context, object.ID) (*object.Reader, error)
	done atomic.Int64
}

func (p *putter) putGroup(ctx context.Context, o *ODB, blobs []Located) ([]Located, error) {
	held, _ := o.Stat(ctx, IDs(blobs)) // Only to save work: a put will tell what is wrong.
	var failures atomic.Int64
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(putWorkers)
	for i, b := range blobs {
		g.Go(func() error {
			if p.Progress != nil {
				defer func() { p.Progress(p.done.Add(1)) }()
			}
			if held[b.ID] == b.Info && (!p.Confirm || o.readBack(ctx, b.ID) == nil) || ctx.Err() != nil {
				return ctx.Err()
			} else if failures.Load() >= maxFailures {
				blobs[i].ODB = nil
				return nil
			}
			r, err := p.read(ctx, b.ID)
			if err != nil {
				return err
			}
			defer r.Close()
			if err = o.Put(ctx, b.Info, r); err == nil || p.Confirm {
				failures.Store(0)
				return err
			}
			failures.Add(1)
			blobs[i].ODB = nil
			return o.Tolerate(ctx, err)
		})
	}
	err := g.Wait()
	return slices.DeleteFunc(blobs, func(b Located) bool { return b.ODB == nil }), err
}

// confirm fails unless the ODB holds every blob. One that cannot say so is
// made to send them back.
func (o *ODB) confirm(ctx context.Context, blobs []Located) error {
	if err := o.refresh(ctx); err != nil {
		return o.Named(err)
	}
	held, err := o.Stat(ctx, IDs(blobs))
	blind := errors.Is(err, errors.ErrUnsupported)
	if err != nil && !blind {
		return err
	}
	for _, b := range blobs {
		if blind {
			if err := o.readBack(ctx, b.ID); err != nil {
				return fmt.Errorf("cannot read back a blob that was put: %v", err)
			}
		} else if held[b.ID] != b.Info {
			return o.Named(fmt.Errorf("took blob %s, but does not list it with its %d bytes", b.ID, b.Size))
		}
	}
	return nil
}

// refresh makes the next Stat give a helper's own word. Starting a list does that.
func (o *ODB) refresh(ctx context.Context) error {
	b, err := o.Backend(ctx)
	if err == nil && o.recalls {
		for _, err = range b.List(ctx) {
			break
		}
	}
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

func (o *ODB) readBack(ctx context.Context, id object.ID) error {
	r, err := o.Get(ctx, id)
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.Copy(io.Discard, r)
	return err
}

// IDs returns the ids of some objects.
func IDs(objects []Located) []object.ID {
	ids := make([]object.ID, len(objects))
	for i, o := range objects {
		ids[i] = o.ID
	}
	return ids
}
