// Package odbio holds the steps that the ODB backends have in common.
//
// For a put, [Exact] and [Chunks] check that the content has its declared size
// before the backend commits it. For a get, [Stream] joins stored pieces into one
// reader. [Seal] and [Unseal] guard a stored record with a checksum. [Folder]
// turns a namespace into a safe path element, and [Seq] turns a walk over the
// store into the iterator that List returns.
package odbio

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/gitkeel/gitkeel/object"
)

// Folder returns the path element under which a namespace is stored. It is
// short, in lower case, and never a name that a system reserves, so different
// namespaces stay apart on any file system. A plain name stays readable, and any
// other is hashed.
func Folder(namespace string) string {
	const plain = "abcdefghijklmnopqrstuvwxyz0123456789-_"
	switch {
	case namespace == "":
		return "shared"
	case len(namespace) <= 64 && strings.Trim(namespace, plain) == "":
		return "ns-" + namespace
	}
	return fmt.Sprintf("sha256-%x", sha256.Sum256([]byte(namespace)))
}

var errStopped = errors.New("the loop has ended")

// Seq turns a walk over a store into an iterator. The walk calls emit for each
// object, and must stop and return the error if emit gives one. That happens when
// the caller's loop ends early, or ctx ends.
func Seq(ctx context.Context, walk func(emit func(object.Info) error) error) iter.Seq2[object.Info, error] {
	return func(yield func(object.Info, error) bool) {
		if err := ctx.Err(); err != nil {
			yield(object.Info{}, err)
			return
		}
		stopped := false
		err := walk(func(info object.Info) error {
			if stopped || !yield(info, nil) {
				stopped = true
				return errStopped
			}
			return ctx.Err()
		})
		if err != nil && !stopped {
			yield(object.Info{}, err)
		}
	}
}

// Corruptf returns an error that matches [object.ErrCorrupt].
func Corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", object.ErrCorrupt, fmt.Sprintf(format, args...))
}
