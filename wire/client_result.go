package wire

import (
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/client"
)

// RefResult tells what a fetch or a push did to one ref.
type RefResult struct {
	// Source is the ref that was read: the remote's in a fetch, ours in a push. It
	// is empty for a deletion, and for an object that was given by id.
	Source string

	// Name is the ref that was to be written. It is empty if a fetch's refspec
	// had no destination.
	Name string

	// Old is zero for a creation, and New is zero for a deletion. They are equal if
	// the ref was up to date.
	Old, New object.ID

	Forced bool  // The update is not a fast-forward.
	Err    error // Why the ref was not moved, or nil.
}

// exportResults converts the client's results to the public type. Nil stays nil.
func exportResults(results []client.RefResult) []RefResult {
	if results == nil {
		return nil
	}
	exported := make([]RefResult, len(results))
	for i, r := range results {
		exported[i] = RefResult(r)
	}
	return exported
}
