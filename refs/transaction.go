package refs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// maxNameLen bounds the work of finding conflicts, and lets a name and a target
// share a reftable block.
const maxNameLen = 2000

// Update is a compare-and-swap of one ref.
type Update struct {
	Name string

	New    object.ID // Zero, with no Target, deletes the ref.
	Target string    // Makes the ref symbolic. New must be zero.
	Peeled object.ID // What New peels to, as in Ref, if the caller knows.

	// Old is the value that the ref must have; zero means that it must not
	// exist. A symbolic ref matches neither, so changing one takes Force.
	Old    object.ID
	Force  bool // Skips the comparison with Old.
	Verify bool // Compares only, and changes nothing.
}

// Ref returns the ref that u stores, and false if u deletes or only verifies.
func (u Update) Ref() (Ref, bool) {
	ref := Ref{Name: u.Name, ID: u.New, Target: u.Target}
	if !u.New.IsZero() {
		ref.Peeled = u.Peeled
	}
	return ref, !u.Verify && ref.exists()
}

// Transaction is a set of updates that stand or fall together. As in git, no
// name in it may be a directory of another, even if one of the two is deleted.
type Transaction struct {
	Updates []Update

	// Message and Who go into reflogs. Who defaults to gitkeel, and now.
	Message string
	Who     object.Signature

	// Prepared, if set, runs once every ref is locked and every comparison has
	// passed, before any ref moves. Apply returns its error and changes
	// nothing. It may read the store, but not write to it.
	Prepared func(ctx context.Context) error
}

// UpdateError is the refusal of a transaction because of one update. It matches
// [ErrConflict], [ErrNameConflict], [ErrLocked] or [ErrInvalidName].
type UpdateError struct {
	Name string
	Err  error
}

// Error names the ref and the cause.
func (e *UpdateError) Error() string { return fmt.Sprintf("cannot update %.200q: %v", e.Name, e.Err) }

// Unwrap returns the cause.
func (e *UpdateError) Unwrap() error { return e.Err }

func refuse(name string, kind error, format string, args ...any) error {
	return &UpdateError{Name: name, Err: fmt.Errorf("%w: %s", kind, fmt.Sprintf(format, args...))}
}

// Validate is the first step of a store's Apply. It makes the checks that need
// no store, and returns a copy of the updates in order of name. A name may have
// up to 2,000 bytes.
func Validate(updates []Update) ([]Update, error) {
	sorted := slices.Clone(updates)
	slices.SortFunc(sorted, func(a, b Update) int { return strings.Compare(a.Name, b.Name) })
	for i, u := range sorted {
		err := CheckName(u.Name)
		if err == nil && u.Target != "" {
			err = CheckName(u.Target)
		}
		switch {
		case err != nil:
			return nil, &UpdateError{Name: u.Name, Err: err}
		case max(len(u.Name), len(u.Target)) > maxNameLen:
			return nil, refuse(u.Name, ErrInvalidName, "longer than the limit of %d bytes", maxNameLen)
		case u.Target != "" && !u.New.IsZero():
			return nil, fmt.Errorf("update of %s has both an id and a target", u.Name)
		case i > 0 && sorted[i-1].Name == u.Name:
			return nil, refuse(u.Name, ErrNameConflict, "named twice in one transaction")
		}
		for dir := range layout.Parents(u.Name) {
			if i > 0 && len(dir) < len(sorted[i-1].Name) && strings.HasPrefix(sorted[i-1].Name, u.Name[:len(dir)+1]) {
				break // Checked for the update before.
			}
			if _, ok := findUpdate(sorted[:i], dir); ok {
				return nil, refuse(u.Name, ErrNameConflict, "%s is in the same transaction", dir)
			}
		}
	}
	return sorted, nil
}

func findUpdate(sorted []Update, name string) (int, bool) {
	return slices.BinarySearchFunc(sorted, name, func(u Update, name string) int { return strings.Compare(u.Name, name) })
}

// Compare is the second step of a store's Apply, taken once no other writer can
// change these names or those that conflict with them. It checks validated
// updates against r and returns each ref's present value, which has only a Name
// if there is none.
func Compare(ctx context.Context, r Reader, updates []Update) ([]Ref, error) {
	current := make([]Ref, len(updates))
	free := map[string]bool{}
	for i, u := range updates {
		ref, err := r.Get(ctx, u.Name)
		if errors.Is(err, ErrNotFound) {
			ref, err = Ref{Name: u.Name}, nil
		}
		if err != nil {
			return nil, err
		}
		if !u.Force && (ref.ID != u.Old || ref.Target != "") {
			return nil, refuse(u.Name, ErrConflict, "found %s, expected %s", describe(ref), describe(Ref{ID: u.Old}))
		}
		if _, stores := u.Ref(); stores && !ref.exists() {
			if err := checkFree(ctx, r, u.Name, free); err != nil {
				return nil, err
			}
		}
		current[i] = ref
	}
	return current, nil
}

func describe(r Ref) string {
	switch {
	case r.Target != "":
		return "a symbolic ref to " + r.Target
	case r.ID.IsZero():
		return "no ref"
	}
	return r.ID.String()
}

// checkFree refuses a new name with a ref above or below it. The set free holds
// the directories already found to be no ref.
func checkFree(ctx context.Context, r Reader, name string, free map[string]bool) error {
	for dir := range layout.Parents(name) {
		if free[dir] {
			break
		}
		_, err := r.Get(ctx, dir)
		if err == nil {
			return refuse(name, ErrNameConflict, "%s exists", dir)
		}
		if !errors.Is(err, ErrNotFound) {
			return err
		}
		free[dir] = true
	}
	for below, err := range r.List(ctx, name+"/") {
		if below.Name == "" {
			return err
		}
		return refuse(name, ErrNameConflict, "%s exists", below.Name)
	}
	return nil
}
