package client

import (
	"fmt"

	"github.com/gitkeel/gitkeel/object"
)

// RefResult tells what a fetch or a push did to one ref. wire.RefResult has the
// same fields, and documents them.
//
// An operation makes its results before it moves any ref, so until then a result
// is also the plan for its ref.
type RefResult struct {
	Source   string
	Name     string
	Old, New object.ID
	Forced   bool
	Err      error
}

// Pending returns the results whose refs are still to be moved: those that name
// a ref, change its value, and have not been refused.
func Pending(results []RefResult) []*RefResult {
	var pending []*RefResult
	for i, r := range results {
		if r.Name != "" && r.Old != r.New && r.Err == nil {
			pending = append(pending, &results[i])
		}
	}
	return pending
}

// Refusals returns an error that matches the Err of every result, or nil if no
// ref was refused.
func Refusals(results []RefResult) error {
	var refused refusedRefs
	for _, r := range results {
		if r.Err != nil {
			refused = append(refused, fmt.Errorf("%s: %w", r.Name, r.Err))
		}
	}
	if refused == nil {
		return nil
	}
	return refused
}

type refusedRefs []error

func (r refusedRefs) Unwrap() []error { return r }

func (r refusedRefs) Error() string {
	if len(r) == 1 {
		return fmt.Sprintf("refused %v", r[0])
	}
	return fmt.Sprintf("refused %d refs, among them %v", len(r), r[0])
}
