// Package hosted is the contract between package storage and package cluster, by
// which several machines share one repository.
//
// A [Host] keeps all that must last: refs, packs, the config and the shallow list.
// The repository's directory is then only one machine's scratch space, and locks in
// it exclude nobody.
//
// So writers and maintenance do not wait for each other. Each checks, as it commits,
// that the other has not come between. A writer fails with [ErrPruned] if objects
// have been deleted since it looked at them. A deletion fails with [ErrOvertaken] if
// anything has been written since maintenance last looked.
package hosted

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
)

// A change that fails with one of these has had no effect.
var (
	ErrPruned    = errors.New("gc has deleted objects since they were checked")
	ErrOvertaken = errors.New("the repository was written to while gc was deleting objects")
)

// File names one of the two small files that a Host keeps. Its value is the name
// that the file has in a git directory.
type File string

// The files that a Host keeps.
const (
	Config  File = "config"
	Shallow File = "shallow"
)

// Edit returns a file's new content, given its old one.
type Edit func(old []byte) ([]byte, error)

// Host keeps one repository.
type Host interface {
	// Refs and Packs return the stores that the repository reads from.
	Refs() refs.Store
	Packs() pack.Store

	// ReadFile returns a file as the Host last saw it, without asking any server.
	// The caller must not change the bytes.
	ReadFile(File) []byte

	// EditFile changes a file, with no other change between its read and its write.
	EditFile(context.Context, File, Edit) error

	// Mark returns how often objects had been deleted when the packs were last
	// listed. A writer takes one before it looks at objects, for [Change.Since].
	Mark() Mark

	// Upload makes files durable, but not yet part of the repository. It is the slow
	// half of a write, and holds no lock.
	Upload(ctx context.Context, files []pack.Upload) (Uploaded, error)

	// Commit makes all of a change or none of it.
	Commit(context.Context, Change) error

	// Maintain makes the caller the only maintainer, or fails at once.
	Maintain(context.Context) (Maintainer, error)
}

// Mark counts the times that maintenance has deleted objects from a repository.
type Mark int64

// Uploaded stands for the files of one call to [Host.Upload].
type Uploaded interface {
	// Names returns the names of the files.
	Names() []string
}

// Change is what one write adds to a repository. Each part is optional.
type Change struct {
	Uploads []Uploaded
	Shallow Edit
	Refs    *refs.Transaction

	// Since is the Mark from before the writer checked the refs' new values. If Refs
	// is set and objects have been deleted since, the change fails with ErrPruned.
	Since Mark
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

// Slot gives storage.Options a place for a Host, without making hosts part of the
// public API. It works as the Slot of package vfs does.
type Slot struct{ host Host }

func (s *Slot) hostedSlot() *Slot { return s }

// HasSlot is a pointer to a struct that embeds a [Slot].
type HasSlot interface{ hostedSlot() *Slot }

// On makes opts open a repository that host keeps, and returns opts.
func On[T HasSlot](host Host, opts T) T {
	opts.hostedSlot().host = host
	return opts
}

// In returns the Host that [On] gave opts, or nil.
func In(opts HasSlot) Host { return opts.hostedSlot().host }
