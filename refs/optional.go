package refs

import (
	"context"
	"iter"

	"github.com/gitkeel/gitkeel/object"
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
