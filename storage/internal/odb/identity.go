package odb

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/gitkeel/gitkeel/internal/ondemand"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/object"
)

// This file keeps a repository from using the wrong store, or the wrong part of
// one. The repository remembers where its blobs went in a storeid.Binding, and
// the config is judged against that:
//
//   - At the same URL, the store must have the same id.
//   - Another store or namespace is accepted only if the repository is whole with
//     it. Otherwise its blobs are still in the old place.
//   - Without a binding, a namespace that holds blobs is accepted. An empty one must
//     pass the same test, unless an operator has confirmed the store. It may be in a
//     stand-in for a store of format version 1 whose disk is not mounted.
//
// Even a first read writes the binding, the repository's id and its entry in the store's
// list of users, where it can do so without that test.

// purpose says why a store is being checked.
type purpose int

const (
	toRead  purpose = iota // Never walk history, and fail only for the wrong store.
	toWrite                // Walk history if blobs might be abandoned.
	toAdopt                // As toWrite, but the caller has just seen that nothing is lacking.
)

// Identity is what an ODB needs to know about its repository for this.
type Identity struct {
	// BindingDir has the bindings. Borrowed means that they are another
	// repository's, so they are read and never written.
	BindingDir string
	Borrowed   bool

	// Self describes the repository, and gives it an id if it has none.
	Self func(context.Context) (storeid.User, error)

	// Owned reports whether a mere reader may create files. One who does not own
	// the repository would leave files that its owner cannot replace.
	Owned func() bool

	// Lacking returns the objects that the refs reach and that are nowhere.
	Lacking func(context.Context) ([]object.ID, error)
}

// Claim fails unless the repository may put blobs into the store that is at the
// ODB's URL now. It creates a store that has never been used, and lists the
// repository among its users. When nothing has changed, that costs one lookup.
func (o *ODB) Claim(ctx context.Context) error { return o.check(ctx, toWrite) }

// Adopt is Claim for a caller who knows that the repository lacks no object.
func (o *ODB) Adopt(ctx context.Context) error { return o.check(ctx, toAdopt) }

// Verify fails if the store at the ODB's URL is not the one that was used before.
// It creates no store.
func (o *ODB) Verify(ctx context.Context) error { return o.check(ctx, toRead) }

func (o *ODB) check(ctx context.Context, why purpose) error {
	if _, err := o.Backend(ctx); err != nil {
		return o.Named(err)
	}
	return o.Named(o.identify(ctx, why))
}

// confirmMiss is called when an object is in no ODB. It fails if the store has gone
// since it was last checked, which must not pass for a missing object.
func (o *ODB) confirmMiss(ctx context.Context) error {
	if o.listedAs.Load() != nil {
		return o.Verify(ctx)
	}
	if o.IsUnmade(ctx) && !o.warnedUnmade.Swap(true) {
		o.env.Logger.WarnContext(ctx, "an object is missing, and no store is at "+o.env.Anchor(o.URL), "odb", o.Name)
	}
	return nil
}

// IsUnmade reports whether nothing is at the ODB's path yet, so that it reads as empty.
func (o *ODB) IsUnmade(ctx context.Context) bool {
	_, err := o.Backend(ctx)
	return err == nil && ondemand.IsUnmade(o.rawRecords)
}

// Users returns the list of those who use the ODB's namespace. It is nil if the
// backend keeps no records, or if the program supplied it and so alone knows the
// namespace.
func (o *ODB) Users(ctx context.Context) (*storeid.Users, error) {
	if _, err := o.Backend(ctx); err != nil {
		return nil, o.Named(err)
	}
	return o.users(), nil
}

func (o *ODB) users() *storeid.Users {
	if o.records == nil || o.URL == "" {
		return nil
	}
	return &storeid.Users{Store: o.records, Namespace: o.Namespace}
}

// identify applies the rules above, and records the outcome.
func (o *ODB) identify(ctx context.Context, why purpose) error {
	if o.env.Identity == nil || o.URL == "" && o.records == nil {
		return nil // A helper, say, tells us nothing about its store.
	}
	known, err := storeid.ReadBinding(o.env.FS, o.bindingPath())
	if err != nil {
		return err
	}
	if o.isListed(ctx, known) {
		return nil
	}
	if why != toRead {
		// Concurrent first puts take turns, so that only one walks history.
		select {
		case o.bindingTurn <- struct{}{}:
			defer func() { <-o.bindingTurn }()
		case <-ctx.Done():
			return ctx.Err()
		}
		if known, err = storeid.ReadBinding(o.env.FS, o.bindingPath()); err != nil {
			return err
		}
	}

	here := storeid.Binding{URL: o.URL, Namespace: o.Namespace}
	if here.StoreID, err = o.knownStoreID(ctx, known); err != nil {
		return err
	}
	if why == toRead && !o.env.Identity.Owned() {
		return nil
	}
	err = o.bind(ctx, known, here, why)
	switch {
	case err == nil:
	case why == toRead:
		o.env.Logger.DebugContext(ctx, "cannot record the use of an ODB", "odb", o.Name, "error", err)
	case errors.Is(err, fs.ErrPermission):
		// An account may have been given its own namespace and nothing else.
		if !o.warnedDenied.Swap(true) {
			o.env.Logger.WarnContext(ctx, "cannot list the repository in the store's records, so pruning by others will not know of it", "odb", o.Name, "error", err)
		}
	default:
		return err
	}
	return nil
}

func (o *ODB) bindingPath() string { return storeid.BindingPath(o.env.Identity.BindingDir, o.Name) }

// isListed reports whether nothing has changed since the repository was listed
// as a user. On any doubt it returns false, and the full check finds the cause.
func (o *ODB) isListed(ctx context.Context, known *storeid.Binding) bool {
	users, self := o.users(), o.listedAs.Load()
	if users == nil || self == nil || known == nil || known.URL != o.URL || known.Namespace != o.Namespace {
		return false
	}
	listed, _ := users.Has(ctx, known.StoreID, *self)
	return listed
}

// knownStoreID returns the binding's store id if the store still answers to it.
// If it does not, that is an error at the same URL, and gives "" at another.
func (o *ODB) knownStoreID(ctx context.Context, known *storeid.Binding) (string, error) {
	if o.records == nil || known == nil || known.StoreID == "" {
		return "", nil
	}
	if o.URL != "" && o.URL == known.URL {
		return known.StoreID, storeid.Require(ctx, o.records, o.env.Anchor(o.URL), known.StoreID)
	}
	same, err := storeid.Has(ctx, o.records, known.StoreID)
	if !same {
		return "", err
	}
	return known.StoreID, nil
}

// bind makes here the repository's binding, unless that would abandon blobs.
func (o *ODB) bind(ctx context.Context, known *storeid.Binding, here storeid.Binding, why purpose) error {
	doubtful, err := o.mayAbandonBlobs(ctx, known, here, why)
	if err != nil {
		return err
	}
	if doubtful && why == toRead {
		return nil // The test is too slow for a read.
	}
	if doubtful && why == toWrite {
		if err := o.requireWhole(ctx, known); err != nil {
			return err
		}
	}
	if here.StoreID == "" && o.records != nil {
		if here.StoreID, err = storeid.FindOrAssign(ctx, o.records); err != nil {
			return err
		}
	}
	if err := o.enlist(ctx, here.StoreID); err != nil {
		return err
	}
	if o.env.Identity.Borrowed || known != nil && *known == here {
		return nil
	}
	return storeid.WriteBinding(o.env.FS, o.bindingPath(), here)
}

// mayAbandonBlobs reports whether the repository's blobs could be in another
// place than here. Here has a StoreID only if that is the known one.
func (o *ODB) mayAbandonBlobs(ctx context.Context, known *storeid.Binding, here storeid.Binding, why purpose) (bool, error) {
	if known != nil {
		sameStore := here.StoreID != "" || known.URL == here.URL && (known.StoreID == "" || o.records == nil)
		return !sameStore || known.Namespace != here.Namespace, nil
	}
	if o.records == nil {
		return false, nil
	}
	if why != toRead { // A mere look at a store must not tie the repository to it.
		confirmed, err := storeid.IsConfirmed(ctx, o.records)
		if confirmed || err != nil {
			return false, err
		}
	}
	for _, err := range o.opened.List(ctx) {
		if errors.Is(err, object.ErrCorrupt) {
			return false, nil // A damaged blob is a blob too.
		}
		return false, err
	}
	return true, nil
}

// requireWhole fails if the repository lacks objects, and says where they may be.
func (o *ODB) requireWhole(ctx context.Context, known *storeid.Binding) error {
	lacking, err := o.env.Identity.Lacking(ctx)
	if err != nil || len(lacking) == 0 {
		return err
	}
	problem := fmt.Sprintf("the repository lacks %d of its objects, such as %s", len(lacking), lacking[0])
	switch {
	case known != nil && known.URL != "":
		return fmt.Errorf("%s, and its blobs went to the namespace %q at %s. Set that in the config again, or copy them "+
			"to the new place. If they are lost for good, delete %s", problem, known.Namespace, known.URL, o.bindingPath())
	case known != nil:
		return fmt.Errorf("%s, and its blobs went to the store %s, which this is not. If they are lost for good, delete %s",
			problem, known.StoreID, o.bindingPath())
	case o.URL == "":
		return fmt.Errorf("%s, and the store is empty. Mount or restore it. To go on with this one, run 'gitkeel odb init' on its URL", problem)
	}
	url := o.env.Anchor(o.URL)
	return fmt.Errorf("%s, and has no blob in the store at %s. Mount or restore the right one, or correct the URL. To go on with this one, run: gitkeel odb init %s",
		problem, url, storeid.ShellWord(url))
}

// enlist lists the repository among the users of the namespace.
func (o *ODB) enlist(ctx context.Context, storeID string) error {
	users := o.users()
	if users == nil {
		return nil
	}
	self, err := o.env.Identity.Self(ctx)
	if err != nil {
		return err
	}
	listed, err := users.Has(ctx, storeID, self)
	if err != nil {
		return err
	}
	if !listed {
		if err := users.Add(ctx, storeID, self); err != nil {
			return err
		}
	}
	o.listedAs.Store(&self)
	return nil
}

// Leave takes the repository off the list of users. Its next put lists it again.
func (o *ODB) Leave(ctx context.Context) error {
	users, err := o.Users(ctx)
	if users == nil || o.env.Identity == nil {
		return err
	}
	self, err := o.env.Identity.Self(ctx)
	if err != nil {
		return err
	}
	entries, err := users.List(ctx)
	if err != nil {
		return o.Named(err)
	}
	for _, entry := range entries {
		if entry.Err != nil || !self.Succeeds(entry.User) {
			continue
		}
		if err := users.Remove(ctx, entry); err != nil {
			return o.Named(err)
		}
	}
	return nil
}
