// Package hosted is the seam through which several machines share a repository.
//
// A pack store that is also a [Host] tells package storage that the repository's
// directory is only one machine's scratch space. Nothing that must last is then
// written there, and its locks exclude nobody.
//
// Instead of waiting for each other, writers and maintenance check as they
// commit that the other has not come between. A writer fails with [ErrPruned] if
// objects have been deleted since it looked at them. A deletion fails with
// [ErrOvertaken] if anything has been written since maintenance last looked.
package hosted

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/pack"
)

// A change that fails with one of these has had no effect.
var (
	ErrPruned    = errors.New("gc has deleted objects since they were checked")
	ErrOvertaken = errors.New("the repository was written to while gc was deleting objects")
)

// Host keeps a repository. What it is asked to change under the context of a
// ref transaction's Prepared is part of that transaction.
type Host interface {
	pack.Store

	// Upload is the slow half of Publish: it makes files durable, and returns
	// the half that makes them visible.
	Upload(ctx context.Context, files []pack.Upload) (publish func(context.Context) error, err error)

	// Edit replaces the content of the file "config" or "shallow", with no other
	// change between. The host's file system shows both in the directory.
	Edit(ctx context.Context, file string, edit func(old []byte) ([]byte, error)) error

	// Mark returns the present, as far as List has seen it.
	Mark() Mark

	// Maintain makes the caller the only maintainer, or fails at once.
	Maintain(ctx context.Context) (Maintainer, error)
}

// Maintainer is a Host's packs for the one who may retire them. Once another
// has taken its place, its changes fail.
type Maintainer interface {
	pack.Store

	// Drain catches up with all writers. Until reopen, Retire may delete
	// objects, and fails with ErrOvertaken if there has been another write.
	Drain(ctx context.Context) (reopen func(), err error)

	Close()
}

// Mark is a moment in the history of a repository. A ref transaction under a
// context that has one fails with ErrPruned, before it calls Prepared, if
// objects have been deleted since.
type Mark struct {
	Host   Host
	Prunes int64 // How often objects had been deleted.
}

type markKey struct{}

// Attach returns a context that has the Mark.
func (m Mark) Attach(ctx context.Context) context.Context {
	if m.Host == nil {
		return ctx
	}
	return context.WithValue(ctx, markKey{}, m)
}

// MarkOf returns the context's Mark, or the zero one.
func MarkOf(ctx context.Context) Mark {
	m, _ := ctx.Value(markKey{}).(Mark)
	return m
}
