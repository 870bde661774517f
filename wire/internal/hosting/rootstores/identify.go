package rootstores

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/ondemand"
	"github.com/gitkeel/gitkeel/internal/storeid"
)

// identity is what a store must be.
type identity struct {
	records external.RecordStore // Nil if there is no id to check.
	id      string
}

// identify decides which id a store must have, and records that in the root. Once it
// has succeeded, it gives the same answer until that is forgotten.
func (s *Stores) identify(ctx context.Context, st *store) (*identity, error) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.identity != nil {
		return st.identity, nil
	}
	records, err := s.openRecords(ctx, st.URL)
	if err != nil {
		return nil, err
	}
	if records == nil {
		st.identity = new(identity)
		return st.identity, nil
	}
	known, err := storeid.ReadBinding(s.FS, s.bindingPath(st))
	if err != nil {
		return nil, err
	}
	var id string
	if known == nil {
		id, err = s.idOnFirstUse(ctx, st, records)
	} else {
		id, err = s.idOnLaterUse(ctx, st, records, known)
	}
	if err != nil {
		return nil, err
	}
	st.identity = &identity{records: records, id: id}

	// A failure is only a warning, so that a read-only root or store can still serve.
	if err := s.recordUse(ctx, st, known); err != nil {
		s.Logger.WarnContext(ctx, "cannot record which store the server uses", "odb", st.Name, "error", err)
	}
	return st.identity, nil
}

// forgetIfRootDiffers has identify decide again if the root now remembers another id.
// That happens when the disk of both root and store is mounted after the start.
func (s *Stores) forgetIfRootDiffers(st *store) bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	known, _ := storeid.ReadBinding(s.FS, s.bindingPath(st))
	if known == nil || st.identity == nil || known.StoreID == st.identity.id {
		return false
	}
	st.identity = nil
	return true
}

func (s *Stores) bindingPath(st *store) string {
	return storeid.BindingPath(filepath.Join(s.Root, storeid.RootFolder), st.Name)
}

// rootAsSeenBy returns the root as a store lists it. A store on this machine leaves the
// host's name out, since a container gets a new one at each start.
func (s *Stores) rootAsSeenBy(st *store) storeid.Root {
	root := storeid.Root{Path: s.Root}
	if !isLocal(st.URL) {
		root.Host, _ = os.Hostname()
	}
	return root
}

// recordUse makes the root remember the store, and the store remember the root. known
// is what the root remembers so far, or nil.
func (s *Stores) recordUse(ctx context.Context, st *store, known *storeid.Binding) error {
	binding := storeid.Binding{URL: st.URL, StoreID: st.identity.id}
	if known == nil || *known != binding {
		if err := storeid.WriteBinding(s.FS, s.bindingPath(st), binding); err != nil {
			return err
		}
	}
	return storeid.AddRoot(ctx, st.identity.records, s.rootAsSeenBy(st))
}

// idOnFirstUse returns the id of a store that the root does not remember. It creates
// the store if there is none, unless a repository shows that there should be one.
func (s *Stores) idOnFirstUse(ctx context.Context, st *store, records external.RecordStore) (string, error) {
	if err := s.checkRootIsMounted(ctx, st, records); err != nil {
		return "", err
	}
	if err := s.checkAgainstVersion1(ctx, st, records); err != nil {
		return "", err
	}
	return assignID(ctx, records)
}

// idOnLaterUse returns the id that a store must have, given what the root remembers.
func (s *Stores) idOnLaterUse(ctx context.Context, st *store, records external.RecordStore, known *storeid.Binding) (string, error) {
	if known.URL == st.URL {
		return known.StoreID, storeid.Require(ctx, records, st.URL, known.StoreID)
	}

	// The URL has changed. If the same store is there, it has been moved.
	moved, err := storeid.Has(ctx, records, known.StoreID)
	if moved || err != nil {
		return known.StoreID, err
	}
	// If another store is there, the operator has switched to that.
	id, err := storeid.Find(ctx, records)
	if id != "" || err != nil {
		return id, err
	}
	// Nothing is at the new URL. If the old store is still in its place, the operator
	// wants a new one. Otherwise the old store was moved, but is not where the URL says.
	old, err := s.openRecords(ctx, known.URL)
	if err != nil {
		return "", err
	}
	if old != nil {
		stayed, err := storeid.Has(ctx, old, known.StoreID)
		if err != nil {
			return "", err
		}
		if !stayed {
			return "", &storeid.WrongStoreError{URL: st.URL, Expected: known.StoreID}
		}
	}
	return assignID(ctx, records)
}

// assignID gives a store its id. That creates the store if it does not exist.
func assignID(ctx context.Context, records external.RecordStore) (string, error) {
	unmade := ondemand.IsUnmade(records)
	id, err := storeid.FindOrAssign(ctx, records)
	if err != nil && unmade {
		return "", fmt.Errorf("%w: cannot create the store: %w", ErrRefused, err)
	}
	return id, err
}

// checkRootIsMounted fails if the root is empty although the store has served it
// before. That is how a disk looks that is not mounted.
func (s *Stores) checkRootIsMounted(ctx context.Context, st *store, records external.RecordStore) error {
	empty, err := s.rootIsEmpty()
	if !empty {
		return err
	}
	served, err := storeid.HasRoot(ctx, records, s.rootAsSeenBy(st))
	if !served {
		return err
	}
	return fmt.Errorf("%w: the store has served %s before, and that is empty now. Mount or restore it. "+
		"To start with no repositories, make the folder %s", ErrRefused, s.Root, filepath.Join(s.Root, storeid.RootFolder))
}
