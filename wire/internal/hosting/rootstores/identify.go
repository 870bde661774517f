package rootstores

import (
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/ondemand"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// identify decides which id a store must have, and records that in the root. Once it
// has succeeded, it does nothing.
func (s *Stores) identify(ctx context.Context, st *store) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.identified {
		return nil
	}
	records, err := s.openRecords(ctx, st.URL)
	if err != nil {
		return err
	}
	if records == nil {
		st.identified = true
		return nil
	}
	path := storeid.BindingPath(filepath.Join(s.Root, storeid.RootFolder), st.Name)
	known, err := storeid.ReadBinding(s.FS, path)
	if err != nil {
		return err
	}
	var id string
	if known == nil {
		id, err = s.idOnFirstUse(ctx, st, records)
	} else {
		id, err = s.idOnLaterUse(ctx, st, records, known)
	}
	if err != nil {
		return err
	}
	st.records = records
	st.id = id
	st.identified = true

	// A failure is only a warning, so that a read-only root or store can still serve.
	if err := s.recordUse(ctx, st, path, known); err != nil {
		s.Logger.WarnContext(ctx, "cannot record which store the server uses", "odb", st.Name, "error", err)
	}
	return nil
}

// recordUse makes the root remember the store, in the file at path, and the store
// remember the root. known is what that file says so far, or nil.
func (s *Stores) recordUse(ctx context.Context, st *store, path string, known *storeid.Binding) error {
	binding := storeid.Binding{URL: st.URL, StoreID: st.id}
	if known == nil || *known != binding {
		if err := storeid.WriteBinding(s.FS, path, binding); err != nil {
			return err
		}
	}
	return storeid.AddRoot(ctx, st.records, s.Root)
}

// idOnFirstUse returns the id of a store that the root does not remember. It creates
// the store if there is none, unless a repository shows that there should be one.
func (s *Stores) idOnFirstUse(ctx context.Context, st *store, records external.RecordStore) (string, error) {
	id, err := storeid.Find(ctx, records)
	if err != nil {
		return "", err
	}
	if id != "" {
		return id, s.checkRootIsMounted(ctx, records)
	}
	if ondemand.IsUnmade(records) {
		// A root of format version 1 remembers no store, but its repositories do.
		if user := s.findUser(s.Root, st.ODB); user != "" {
			return "", fmt.Errorf("%w: no store is at %s, though %s uses it. Mount or restore it, or correct the URL. "+
				"To start with an empty one, run: gitkeel odb init %s", ErrRefused, st.URL, user, storeid.ShellWord(st.URL))
		}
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
func (s *Stores) checkRootIsMounted(ctx context.Context, records external.RecordStore) error {
	entries, err := s.FS.ReadDir(s.Root)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() != "lost+found" }) {
		return nil
	}
	served, err := storeid.HasRoot(ctx, records, s.Root)
	if !served {
		return err
	}
	return fmt.Errorf("%w: the store has served %s before, and that is empty now. Mount or restore it. "+
		"To start with no repositories, make the folder %s", ErrRefused, s.Root, filepath.Join(s.Root, storeid.RootFolder))
}

// findUser searches below dir for a repository to which a server has given a part of
// an ODB. It returns that repository's path, or "".
func (s *Stores) findUser(dir string, odb ODB) string {
	if _, err := s.FS.Lstat(filepath.Join(dir, "HEAD")); err == nil {
		text, _ := vfs.ReadFile(s.FS, filepath.Join(dir, "config"))
		c, _ := config.Parse("config", text) // A config that cannot be read names no store.
		url, _ := c.Get("odb." + odb.Name + ".url")
		_, hasNamespace := c.Get("odb." + odb.Name + ".namespace")
		_, hasCache := c.Get("odb." + odb.Name + ".cacheSize")
		if url == odb.URL && hasNamespace && hasCache {
			return dir
		}
		return ""
	}
	entries, _ := s.FS.ReadDir(dir) // A folder that cannot be read is not served either.
	for _, entry := range entries {
		if !entry.IsDir() {
			continue
		}
		if user := s.findUser(filepath.Join(dir, entry.Name()), odb); user != "" {
			return user
		}
	}
	return ""
}
