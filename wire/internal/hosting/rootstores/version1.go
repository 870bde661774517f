package rootstores

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/ondemand"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// searchTime bounds how long a start walks histories. Each repository still makes the
// same test before its own first put.
const searchTime = 30 * time.Second

// user is a repository to which a server has given a namespace.
type user struct{ gitDir, namespace string }

// checkAgainstVersion1 judges a store for a root of format version 1. Such a root
// remembers no id, so the evidence is in its repositories: the right store has blobs
// in one of their namespaces, or else none of them lacks any.
func (s *Stores) checkAgainstVersion1(ctx context.Context, st *store, records external.RecordStore) error {
	users := s.findUsers(s.Root, st.ODB)
	if len(users) == 0 {
		return nil
	}
	refuse := func(problem string) error {
		return fmt.Errorf("%w: %s. Mount or restore the right store, or correct the URL. To go on without it, run: gitkeel odb init %s",
			ErrRefused, problem, storeid.ShellWord(st.URL))
	}
	confirmed, err := storeid.IsConfirmed(ctx, records)
	if confirmed || err != nil {
		return err
	}
	if ondemand.IsUnmade(records) {
		return refuse(fmt.Sprintf("no store is at %s, though %s uses it", st.URL, users[0].gitDir))
	}
	for _, u := range users {
		if holds, err := s.holdsBlobs(ctx, st.URL, u.namespace); holds || err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, searchTime)
	defer cancel()
	for _, u := range users {
		if s.lacksObjects(ctx, u.gitDir) {
			return refuse(fmt.Sprintf("%s lacks objects, and the store at %s has none of the root's blobs", u.gitDir, st.URL))
		}
	}
	return nil
}

// holdsBlobs reports whether a namespace has any blob, even a damaged one.
func (s *Stores) holdsBlobs(ctx context.Context, url, namespace string) (bool, error) {
	backend, err := s.openBackend(ctx, url, namespace)
	if err != nil {
		return false, err
	}
	for _, err := range backend.List(ctx) {
		if err != nil && !errors.Is(err, object.ErrCorrupt) {
			return false, err
		}
		return true, nil
	}
	return false, nil
}

// lacksObjects reports whether a clone of a repository would fail for a missing object.
// Any other failure says nothing about the store.
func (s *Stores) lacksObjects(ctx context.Context, gitDir string) bool {
	repo, err := storage.Open(ctx, gitDir, vfs.On(s.FS, &storage.Options{OpenODB: s.OpenODB}))
	if err != nil {
		return false
	}
	defer repo.Close()
	var tips []object.ID
	for ref, err := range repo.UsableRefs(ctx, "") {
		if err == nil {
			tips = append(tips, ref.ID)
		}
	}
	if len(tips) == 0 {
		return false
	}
	plan, err := repo.PlanPack(ctx, &storage.PackRequest{Wants: tips, Inline: true})
	if err == nil {
		_ = plan.Close() // It was never written.
	}
	return errors.Is(err, object.ErrNotFound)
}

// findUsers returns the repositories below dir that have a namespace in an ODB.
func (s *Stores) findUsers(dir string, odb ODB) (users []user) {
	if _, err := s.FS.Lstat(filepath.Join(dir, "HEAD")); err == nil {
		text, _ := vfs.ReadFile(s.FS, filepath.Join(dir, "config"))
		c, _ := config.Parse("config", text) // A config that cannot be read names no store.
		url, _ := c.Get("odb." + odb.Name + ".url")
		namespace, hasNamespace := c.Get("odb." + odb.Name + ".namespace")
		_, hasCache := c.Get("odb." + odb.Name + ".cacheSize") // A server sets all three.
		if url == odb.URL && hasNamespace && hasCache {
			return []user{{dir, namespace}}
		}
		return nil
	}
	entries, _ := s.FS.ReadDir(dir) // A folder that cannot be read is not served either.
	for _, entry := range entries {
		if entry.IsDir() {
			users = append(users, s.findUsers(filepath.Join(dir, entry.Name()), odb)...)
		}
	}
	return users
}
