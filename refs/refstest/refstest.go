// Package refstest is the contract of [refs.Store], as tests that any store can
// run.
package refstest

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// Run tests a store, with each object format. For each test, newStore returns one
// that has no refs, not even HEAD, and arranges for it to be closed.
func Run(t *testing.T, newStore func(t *testing.T, f object.Format) refs.Store) {
	tests := []struct {
		name string
		run  func(*fixture)
	}{
		{"Empty", testEmpty},
		{"CompareAndSwap", testCompareAndSwap},
		{"Verify", testVerify},
		{"AllOrNothing", testAllOrNothing},
		{"Symbolic", testSymbolic},
		{"Peeled", testPeeled},
		{"Names", testNames},
		{"NameConflicts", testNameConflicts},
		{"List", testList},
		{"Prepared", testPrepared},
		{"Canceled", testCanceled},
		{"Many", testMany},
		{"Copy", testCopy},
		{"RacingSwaps", testRacingSwaps},
		{"RacingNames", testRacingNames},
	}
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		for _, test := range tests {
			t.Run(f.String()+"/"+test.name, func(t *testing.T) {
				test.run(&fixture{T: t, store: newStore(t, f), format: f})
			})
		}
	}
}

type fixture struct {
	*testing.T
	store  refs.Store
	format object.Format
}

// id returns the nth id, and the zero ID for 0.
func (x *fixture) id(n int) object.ID {
	id, err := x.format.ParseID(fmt.Sprintf("%0*x", 2*x.format.Size(), n))
	if err != nil {
		x.Fatal(err)
	}
	return id
}

func (x *fixture) swap(name string, from, to int) refs.Update {
	return refs.Update{Name: name, Old: x.id(from), New: x.id(to)}
}

func (x *fixture) force(name string, to int) refs.Update {
	return refs.Update{Name: name, New: x.id(to), Force: true}
}

// filler creates refs enough for a store to take its path for large transactions.
func (x *fixture) filler(dir string) (updates []refs.Update) {
	for i := range 20 {
		updates = append(updates, x.force(fmt.Sprintf("refs/%s/%d", dir, i), 1))
	}
	return updates
}

func (x *fixture) try(updates ...refs.Update) error {
	return x.store.Apply(x.Context(), refs.Transaction{Updates: updates})
}

func (x *fixture) apply(updates ...refs.Update) {
	x.Helper()
	if err := x.try(updates...); err != nil {
		x.Fatal(err)
	}
}

// refused expects the last update to be refused, and nothing to change.
func (x *fixture) refused(want error, updates ...refs.Update) {
	x.Helper()
	before, name := x.list(""), updates[len(updates)-1].Name
	err := x.try(updates...)
	if refusal, ok := errors.AsType[*refs.UpdateError](err); !ok || refusal.Name != name || !errors.Is(err, want) {
		x.Errorf("Apply: %v; want a refusal of %q with %q", err, name, want)
	}
	if after := x.list(""); !slices.Equal(before, after) {
		x.Errorf("a refused transaction changed %v to %v", before, after)
	}
}

// want expects a ref to have the nth id, or for 0 not to exist.
func (x *fixture) want(name string, n int) {
	x.Helper()
	ref, err := x.store.Get(x.Context(), name)
	if n == 0 && !errors.Is(err, refs.ErrNotFound) {
		x.Errorf("Get(%q) = %v, %v; want ErrNotFound", name, ref, err)
	} else if n != 0 && (err != nil || ref.Name != name || ref.ID != x.id(n) || ref.Target != "") {
		x.Errorf("Get(%q) = %v, %v; want %s", name, ref, err, x.id(n))
	}
}

func (x *fixture) list(prefix string) (list []refs.Ref) {
	x.Helper()
	for ref, err := range x.store.List(x.Context(), prefix) {
		if err != nil {
			x.Fatal(err)
		}
		list = append(list, ref)
	}
	return list
}

func (x *fixture) wantNames(prefix string, want ...string) {
	x.Helper()
	var got []string
	for _, ref := range x.list(prefix) {
		got = append(got, ref.Name)
	}
	if !slices.Equal(got, want) {
		x.Errorf("List(%q) = %.500q, want %.500q", prefix, got, want)
	}
}
