package layout

import (
	"context"
	"iter"

	"github.com/gitkeel/gitkeel/object"
)

// RootsQuery is the name that refs.RootListerOf looks up, to reach a store's Roots
// method through wrappers. It is a valid name, so that a wrapper lets it pass.
const RootsQuery = "GITKEEL_ROOTS_HEAD"

// RootsAnswer is the error with which a store that has roots answers a lookup of
// [RootsQuery].
type RootsAnswer struct {
	NotFound error // What the store says of any absent ref.
	List     func(context.Context) iter.Seq2[object.ID, error]
}

func (a *RootsAnswer) Error() string { return a.NotFound.Error() }
func (a *RootsAnswer) Unwrap() error { return a.NotFound }

// Roots yields the store's roots.
func (a *RootsAnswer) Roots(ctx context.Context) iter.Seq2[object.ID, error] { return a.List(ctx) }
