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

// settle decides, once, which id a store must have, and records that in the root.
func (s *Stores) settle(ctx context.Context, st *store) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.settled {
		return nil
	}
	records, err := s.open(ctx, st.URL)
	if err != nil {
		return err
	}
	if records == nil {
		st.settled = true
		return nil
	}
	path := storeid.BindingPath(filepath.Join(s.Root, storeid.RootFolder), st.Name)
	known, err := storeid.ReadBinding(s.FS, path)
	if err != nil {
		return err
	}
	var id string
	if known == nil {
		id, err = s.firstUse(ctx, st, records)
	} else {
		id, err = s.laterUse(ctx, st, records, known)
	}
	if err != nil {
		return err
	}
	st.records, st.id, st.settled = records, id, true

	// A root or a store that is read-only still serves.
	if binding := (storeid.Binding{URL: st.URL, StoreID: id}); known == nil || *known != binding {
		err = storeid.WriteBinding(s.FS, path, binding)
	}
	if err == nil {
		err = storeid.AddRoot(ctx, records, s.Root)
	}
	if err != nil {
		s.Logger.WarnContext(ctx, "cannot record which store the server uses", "odb", st.Name, "error", err)
	}
	return nil
}

// firstUse returns the id of a store that the root does not remember.
func (s *Stores) firstUse(ctx context.Context, st *store, records external.RecordStore) (string, error) {
	id, err := storeid.Find(ctx, records)
	if err != nil {
		return "", err
	}
	if id != "" {
		return id, s.checkRootIsThere(ctx, records)
	}
	if ondemand.IsUnmade(records) {
		// A root of format version 1 remembers no store, but its repositories do.
		if user := s.findUser(s.Root, st.ODB); user != "" {
			return "", fmt.Errorf("%w: no store is at %s, though %s uses it. Mount or restore it, or correct the URL. "+
				"To start with an empty one, run: gitkeel odb init %s", ErrRefused, st.URL, user, storeid.ShellWord(st.URL))
		}
	}
	return create(ctx, records)
}

// laterUse returns the id that a store must have, given what the root remembers.
func (s *Stores) laterUse(ctx context.Context, st *store, records external.RecordStore, known *storeid.Binding) (string, error) {
	if known.URL == st.URL {
		return known.StoreID, storeid.Require(ctx, records, st.URL, known.StoreID)
	}
	moved, err := storeid.Has(ctx, records, known.StoreID)
	if moved || err != nil {
		return known.StoreID, err
	}
	id, err := storeid.Find(ctx, records)
	if id != "" || err != nil {
		return id, err
	}
	// Nothing is at the new URL. That asks for a new store only if the old one is
	// still in its place. Otherwise the old one has moved, and has not arrived.
	old, err := s.open(ctx, known.URL)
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
	return create(ctx, records)
}

// create gives a store its id, which makes the store if there is none.
func create(ctx context.Context, records external.RecordStore) (string, error) {
	unmade := ondemand.IsUnmade(records)
	id, err := storeid.FindOrAssign(ctx, records)
	if err != nil && unmade {
		return "", fmt.Errorf("%w: cannot create the store: %w", ErrRefused, err)
	}
	return id, err
}

// checkRootIsThere fails if the root is empty although the store has served it.
func (s *Stores) checkRootIsThere(ctx context.Context, records external.RecordStore) error {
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

// findUser returns a repository below dir to which a server has given a part of
// an ODB, or "".
func (s *Stores) findUser(dir string, odb ODB) string {
	if _, err := s.FS.Lstat(filepath.Join(dir, "HEAD")); err == nil {
		text, _ := vfs.ReadFile(s.FS, filepath.Join(dir, "config"))
		c, _ := config.Parse("config", text) // One that cannot be read names no store.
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
