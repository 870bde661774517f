package refs

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// LogEntry is one move in a ref's reflog.
type LogEntry struct {
	Name     string
	Old, New object.ID // Zero for a ref that was created, or deleted.
	Who      object.Signature
	Message  string
}

// ReflogPolicy says which refs get a reflog, as core.logAllRefUpdates does. A
// reflog that exists is always kept up.
type ReflogPolicy int

// The policies.
const (
	ReflogExisting ReflogPolicy = iota // None: "false", a bare repository's default.
	ReflogBranches                     // HEAD, branches, remote branches and notes: "true".
	ReflogAll                          // Every ref: "always".
)

func (p ReflogPolicy) logs(name string, hasLog func(string) (bool, error)) (bool, error) {
	if p == ReflogAll || p == ReflogBranches && layout.LoggedByDefault(name) {
		return true, nil
	}
	return hasLog(name)
}

// Entries is for the Apply of a store that keeps reflogs. It returns what git
// would add to them for a transaction whose updates come from [Validate], given
// the result of [Compare]. That includes HEAD's entry when its branch moves. A
// deleted ref has none, since its reflog goes with it.
func (p ReflogPolicy) Entries(ctx context.Context, r Reader, tx Transaction, current []Ref, hasLog func(name string) (bool, error)) ([]LogEntry, error) {
	var entries []LogEntry
	who := object.Signature{
		Name:  cmp.Or(tx.Who.Name, "gitkeel"),
		Email: cmp.Or(tx.Who.Email, "gitkeel@localhost"),
		When:  cmp.Or(tx.Who.When, time.Now()),
	}
	isGap := func(r rune) bool { return r == 0 || strings.ContainsRune(spaces, r) }
	message := strings.Join(strings.FieldsFunc(tx.Message, isGap), " ")
	add := func(name string, i int) error {
		ref, stores := tx.Updates[i].Ref()
		from, fromErr := follow(ctx, r, current[i])
		to, toErr := follow(ctx, r, ref)
		if !stores || !to.IsZero() {
			entries = append(entries, LogEntry{Name: name, Old: from, New: to, Who: who, Message: message})
		}
		return errors.Join(fromErr, toErr)
	}

	head, err := p.headUpdate(ctx, r, tx.Updates, hasLog)
	if head >= 0 {
		err = add("HEAD", head)
	}
	for i := 0; i < len(tx.Updates) && err == nil; i++ {
		if ref, stores := tx.Updates[i].Ref(); stores && (ref.Target != "" || ref.ID != current[i].ID) {
			var logged bool
			if logged, err = p.logs(ref.Name, hasLog); logged {
				err = add(ref.Name, i)
			}
		}
	}
	return entries, err
}

// headUpdate returns the index of the update that HEAD's reflog records because
// it moves HEAD's branch, or -1.
func (p ReflogPolicy) headUpdate(ctx context.Context, r Reader, updates []Update, hasLog func(string) (bool, error)) (int, error) {
	if i, ok := findUpdate(updates, "HEAD"); ok && !updates[i].Verify {
		return -1, nil
	}
	if logged, err := p.logs("HEAD", hasLog); !logged {
		return -1, err
	}
	head, err := r.Get(ctx, "HEAD")
	if i, ok := findUpdate(updates, head.Target); ok && !updates[i].Verify {
		return i, nil
	}
	return -1, ignoreBroken(err)
}

// follow returns the id that a ref leads to, or zero if it leads nowhere.
func follow(ctx context.Context, r Reader, ref Ref) (object.ID, error) {
	if ref.Target == "" {
		return ref.ID, nil
	}
	ref, err := Resolve(ctx, r, ref.Target)
	return ref.ID, ignoreBroken(err)
}

func ignoreBroken(err error) error {
	if errors.Is(err, ErrNotFound) || errors.Is(err, object.ErrCorrupt) {
		return nil
	}
	return err
}
