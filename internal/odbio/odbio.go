// Package odbio holds what the backends have in common.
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
// short, never special and in lower case, so different namespaces stay apart
// on any file system. A plain name stays readable.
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

// Seq turns a walk into a list. The walk returns the first error of emit,
// which also watches the context.
func Seq(ctx context.Context, walk func(emit func(object.Info) error) error) iter.Seq2[object.Info, error] {
	return func(yield func(object.Info, error) bool) {
		stopped := false
		err := ctx.Err()
		if err == nil {
			err = walk(func(info object.Info) error {
				if stopped = stopped || !yield(info, nil); stopped {
					return errStopped
				}
				return ctx.Err()
			})
		}
		if err != nil && !stopped {
			yield(object.Info{}, err)
		}
	}
}

// Corruptf returns an error that matches [object.ErrCorrupt].
func Corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", object.ErrCorrupt, fmt.Sprintf(format, args...))
}
