// Package refroots lets gc reach a ref store's reflogs through wrappers.
//
// A wrapper that only embeds a refs.Store hides the method Roots from a type
// assertion, and gc would then delete what reflogs hold. So gc also looks up the
// reserved name [Query], which no ref has. The built-in stores attach their Roots to
// the "not found" that they answer with, and a wrapper passes that error on.
package refroots

import (
	"context"
	"iter"

	"github.com/gitkeel/gitkeel/object"
)

// Query is the reserved name. It is a valid one, so that a wrapper lets it pass.
const Query = "GITKEEL_ROOTS_HEAD"

// Answer is the error with which a store that has roots answers a lookup of [Query].
type Answer struct {
	NotFound error // What the store says of any absent ref.
	List     func(context.Context) iter.Seq2[object.ID, error]
}

func (a *Answer) Error() string { return a.NotFound.Error() }
func (a *Answer) Unwrap() error { return a.NotFound }

// Roots yields the store's roots.
func (a *Answer) Roots(ctx context.Context) iter.Seq2[object.ID, error] { return a.List(ctx) }
