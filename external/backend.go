// Package external defines the external object database (ODB): a place outside
// a repository that holds some of its objects, usually large blobs, under
// their ordinary ids.
//
// A backend only stores. Routing, caching and verification belong to package
// storage. The backends in dirodb, pebbleodb, s3odb and helper are packages of
// their own, so a program links only those it uses. Package odbtest checks
// that a backend keeps the contract.
package external

import (
	"context"
	"io"
	"iter"

	"github.com/gitkeel/gitkeel/object"
)

// Backend is an external object database. It is safe for concurrent use.
//
// What a backend cannot do at all fails with an error that matches
// errors.ErrUnsupported. No failure matches [object.ErrNotFound].
type Backend interface {
	// Stat describes those of ids that the backend holds, in any order. It
	// downloads no content, and callers pass many ids at once. An id that is
	// given twice may be described twice.
	Stat(ctx context.Context, ids []object.ID) ([]object.Info, error)

	// Get opens an object, or fails with [object.ErrNotFound]. The context
	// governs the reads too. The content is untrusted: the caller checks it,
	// with [object.Verify].
	Get(ctx context.Context, id object.ID) (*object.Reader, error)

	// Put stores an object durably. It reads r to its end, and makes nothing
	// visible if r fails or does not hold exactly info.Size bytes. The caller
	// vouches for info.ID. Putting an object again is harmless. Types other
	// than blob may be unsupported.
	Put(ctx context.Context, info object.Info, r io.Reader) error

	// List describes every object once, in any order. The loop's body may
	// call the backend; what it changes may or may not be listed. An error
	// ends the list.
	List(ctx context.Context) iter.Seq2[object.Info, error]

	// Delete removes an object, if it is there.
	Delete(ctx context.Context, id object.ID) error
}
