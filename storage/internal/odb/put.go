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

// Put stores an object durably.
func (o *ODB) Put(ctx context.Context, info object.Info, r io.Reader) error {
	if err := o.Claim(ctx); err != nil {
		return err
	}
	return o.putClaimed(ctx, info, r)
}

// putClaimed is Put for a caller who has just called Claim.
func (o *ODB) putClaimed(ctx context.Context, info object.Info, r io.Reader) error {
	o.env.Caches.MakeRoom(o.env.TempDir, info.Size) // The backend may be on the same disk.
	if err := o.opened.Put(ctx, info, r); err != nil {
		return o.Named(fmt.Errorf("put %s: %w", info.ID, err))
	}
	return nil
}

// Tolerate returns the error of a failed put if it must fail the write, and
// otherwise warns: the caller then keeps the blob itself.
func (o *ODB) Tolerate(ctx context.Context, err error) error {
	if o.Required || ctx.Err() != nil {
		return err
	}
	o.env.Logger.WarnContext(ctx, "keeping the blob in the repository", "error", err)
	return nil
}

// PutOptions adjust PutAll.
type PutOptions struct {
	// Confirm asks each ODB afterwards whether it has the blobs, and makes
	// every failure an error.
	Confirm bool

	// Progress is called, perhaps concurrently, after each blob.
	Progress func(done int64)
}

// PutAll puts blobs into their ODBs, and returns those that are now there. The
// others failed in an ODB that is not required.
//
// The caller will drop its own copies. So a blob that an ODB has already is read
// back, and is put again if that copy is bad.
func PutAll(ctx context.Context, blobs []Located, read func(context.Context, object.ID) (*object.Reader, error), opts PutOptions) ([]Located, error) {
	var odbs []*ODB
	groups := map[*ODB][]Located{}
	for _, b := range blobs {
		if groups[b.ODB] == nil {
			odbs = append(odbs, b.ODB)
		}
		groups[b.ODB] = append(groups[b.ODB], b)
	}
	p := putter{PutOptions: opts, read: read}
	var stored []Located
	for _, o := range odbs {
		group, err := p.putGroup(ctx, o, groups[o])
		if err != nil {
			return nil, err
		}
		if opts.Confirm {
			if err := o.confirm(ctx, group); err != nil {
				return nil, err
			}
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

// failed returns the error with which a failed put ends the whole job, or nil.
func (p *putter) failed(ctx context.Context, o *ODB, err error) error {
	if p.Confirm {
		return err
	}
	return o.Tolerate(ctx, err)
}

// putGroup puts blobs into one ODB, and returns those that are now there.
func (p *putter) putGroup(ctx context.Context, o *ODB, blobs []Located) ([]Located, error) {
	if err := o.Claim(ctx); err != nil {
		return nil, p.failed(ctx, o, err)
	}
	held, _ := o.Stat(ctx, IDs(blobs)) // Only to save work: a put will tell what is wrong.
	var failures atomic.Int64
	putOne := func(ctx context.Context, b Located) (stored bool, err error) {
		if held[b.ID] == b.Info && o.ReadBack(ctx, b.ID) == nil {
			return true, nil
		}
		if ctx.Err() != nil || failures.Load() >= maxFailures {
			return false, ctx.Err()
		}
		r, err := p.read(ctx, b.ID)
		if err != nil {
			return false, err
		}
		defer r.Close()
		if err := o.putClaimed(ctx, b.Info, r); err != nil {
			failures.Add(1)
			return false, p.failed(ctx, o, err)
		}
		failures.Store(0)
		return true, nil
	}

	g, groupCtx := errgroup.WithContext(ctx)
	g.SetLimit(putWorkers)
	for i, b := range blobs {
		g.Go(func() error {
			stored, err := putOne(groupCtx, b)
			if !stored {
				blobs[i].ODB = nil
			}
			if p.Progress != nil {
				p.Progress(p.done.Add(1))
			}
			return err
		})
	}
	err := g.Wait()
	return slices.DeleteFunc(blobs, func(b Located) bool { return b.ODB == nil }), err
}

// confirm fails unless the ODB is still the same store and holds every blob. One
// that cannot say what it holds is made to send them back.
func (o *ODB) confirm(ctx context.Context, blobs []Located) error {
	if err := o.Verify(ctx); err != nil {
		return err
	}
	if err := o.forgetOwnPuts(ctx); err != nil {
		return o.Named(err)
	}
	held, err := o.Stat(ctx, IDs(blobs))
	cannotStat := errors.Is(err, errors.ErrUnsupported)
	if err != nil && !cannotStat {
		return err
	}
	for _, b := range blobs {
		if cannotStat {
			if err := o.ReadBack(ctx, b.ID); err != nil {
				return fmt.Errorf("cannot read back a blob that was put: %v", err)
			}
		} else if held[b.ID] != b.Info {
			return o.Named(fmt.Errorf("took blob %s, but does not list it with its %d bytes", b.ID, b.Size))
		}
	}
	return nil
}

// forgetOwnPuts makes the next Stat ask a helper itself. Until then, package
// helper answers for what it has put from memory. Starting a list does that.
func (o *ODB) forgetOwnPuts(ctx context.Context) error {
	if !o.remembersPuts {
		return nil
	}
	for _, err := range o.opened.List(ctx) {
		if errors.Is(err, errors.ErrUnsupported) {
			return nil
		}
		return err
	}
	return nil
}

// ReadBack downloads an object, past any cache, and fails unless it is whole.
func (o *ODB) ReadBack(ctx context.Context, id object.ID) error {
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
