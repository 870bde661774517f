package refs

import (
	"context"
	"errors"
	"iter"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// Compactor is a [Store] that can tidy itself. Gc calls Compact.
type Compactor interface {
	// Compact makes the store smaller or quicker to read, and changes no ref's
	// value. With peel, which may be nil, it can record what refs peel to. An
	// error that matches [ErrLocked] only puts the work off until the next gc.
	Compact(ctx context.Context, peel PeelFunc) error
}

// RootLister is a [Store] that keeps more objects alive than List and HEAD show,
// because it has reflogs or serves several work trees. Gc spares what it yields.
type RootLister interface {
	// Roots yields every id in a reflog, and the values of every work tree's HEAD
	// and own refs. Ids may repeat, and may name objects that are gone. After an
	// error the list is not complete, and gc deletes nothing.
	Roots(ctx context.Context) iter.Seq2[object.ID, error]
}

var (
	_ Compactor  = (*Files)(nil)
	_ RootLister = (*Files)(nil)
)

// RootListerOf returns the [RootLister] that a store is or wraps, or nil if there
// is none.
//
// A wrapper that only embeds a [Store] hides Roots from a type assertion, and gc
// would then delete what reflogs hold. So RootListerOf also asks the store for a
// reserved name that no ref has. [Files] and package reftable attach themselves to
// the [ErrNotFound] that they answer with, and a wrapper passes that error on. Any
// other RootLister is found only if each of its wrappers has a Roots method.
func RootListerOf(ctx context.Context, store Reader) (RootLister, error) {
	if lister, ok := store.(RootLister); ok {
		return lister, nil
	}
	_, err := store.Get(ctx, layout.RootsQuery)
	if answer, ok := errors.AsType[*layout.RootsAnswer](err); ok {
		return answer, nil
	}
	if errors.Is(err, ErrNotFound) {
		return nil, nil
	}
	return nil, err
}
