// Package refs stores git's references: names for objects, and for other
// names.
//
// A [Store] reads refs and changes several at once by compare-and-swap. [Files]
// is git's usual format and [Memory] keeps nothing; packages reftable and
// pebblerefs scale to millions of refs. To write another store, build Apply from
// [Validate] and [Compare], and test it with package refstest.
//
// Files keeps a ref in one of two places: a small "loose" file that has the ref's
// name, or a line of the sorted file packed-refs. A loose file overrides the line.
// A transaction takes these steps:
//
//  1. Lock each ref, by creating NAME.lock as git does.
//  2. Compare each ref with the old value that the caller expects.
//  3. Write the new values to temporary files, and append to the reflogs.
//  4. Rewrite packed-refs, if refs are deleted or many are written.
//  5. Rename the temporary files into place, unlock, and sync the directories.
package refs

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/object"
)

var (
	// ErrNotFound means that a lookup worked and the ref is not there. A ref
	// that is there but unreadable matches [object.ErrCorrupt] instead.
	ErrNotFound = errors.New("ref not found")

	// ErrConflict means that a ref did not have the expected old value.
	ErrConflict = errors.New("stale old value")

	// ErrNameConflict means that one ref's name would be a directory of
	// another's, or that a transaction names a ref twice.
	ErrNameConflict = errors.New("conflicting ref name")

	// ErrLocked means that another writer held a lock for too long.
	ErrLocked = lockfile.ErrLocked

	// ErrInvalidName means that a name breaks the rules of [CheckName].
	ErrInvalidName = errors.New("invalid ref name")
)

// Ref is a name and its value: an ID, or else a Target.
type Ref struct {
	Name   string
	ID     object.ID
	Target string // The ref that a symbolic ref points at.

	// Peeled is the first object that is not a tag on the way from ID, which
	// may be ID itself. It is zero if the store does not know.
	Peeled object.ID
}

func (r Ref) exists() bool { return !r.ID.IsZero() || r.Target != "" }

// Reader is the reading half of a [Store].
type Reader interface {
	// Get returns a ref as it is stored, following nothing. If there is none
	// the error matches ErrNotFound.
	Get(ctx context.Context, name string) (Ref, error)

	// List yields the refs below "refs/" whose names start with prefix, in
	// byte order. A broken ref yields an error, with a Ref that has only its
	// Name, and the list goes on. An error without a Name ends the list. The
	// loop's body may use the store.
	List(ctx context.Context, prefix string) iter.Seq2[Ref, error]
}

// Store holds one repository's refs. It is safe for concurrent use.
//
// It may also be a [Compactor] and a [RootLister]. A wrapper should pass both on.
// If it does not, gc still finds the reflogs of [Files] and package reftable, provided
// that the wrapper returns the errors of Get as they are or wrapped.
type Store interface {
	Reader

	// Apply makes all of a transaction's updates, durably, or refuses with an
	// *UpdateError and makes none. It follows no symbolic ref. After any other
	// error, or a crash, the updates may have been made; each store says
	// whether only some can have been.
	Apply(ctx context.Context, tx Transaction) error
}

// Resolve follows symbolic refs from name and returns the ref at the end. If
// that does not exist, as with an unborn branch, the error matches
// [ErrNotFound] and the Ref has only its Name.
func Resolve(ctx context.Context, r Reader, name string) (Ref, error) {
	const maxReads = 5 // As in git.
	next := name
	for range maxReads {
		ref, err := r.Get(ctx, next)
		if err != nil {
			return Ref{Name: next}, err
		}
		if ref.Target == "" {
			return ref, nil
		}
		next = ref.Target
	}
	return Ref{}, fmt.Errorf("%s: %w: symbolic refs loop or nest too deeply", name, object.ErrCorrupt)
}

// Copy gives HEAD and every ref below "refs/" the value in dst that it has in
// src, in one transaction. It leaves dst's other refs, and copies no reflog.
// A source with nothing to copy is an error, since no repository's is.
func Copy(ctx context.Context, dst Store, src Reader) error {
	tx := Transaction{Message: "copy refs"}
	add := func(r Ref) {
		tx.Updates = append(tx.Updates, Update{Name: r.Name, New: r.ID, Target: r.Target, Peeled: r.Peeled, Force: true})
	}
	head, err := src.Get(ctx, "HEAD")
	if err != nil && !errors.Is(err, ErrNotFound) {
		return err
	}
	if err == nil {
		add(head)
	}
	for ref, err := range src.List(ctx, "") {
		if err != nil {
			return err
		}
		add(ref)
	}
	if len(tx.Updates) == 0 {
		return errors.New("copy refs: the source has none, not even HEAD")
	}
	return dst.Apply(ctx, tx)
}

func notFound(name string) error { return fmt.Errorf("%s: %w", name, ErrNotFound) }
