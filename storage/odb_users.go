package storage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/odbprune"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/layout"
)

// ErrUnknownUser means that a store lists a repository as a user of a namespace,
// and that repository cannot be found or read. See [PruneODBOptions.Forget].
var ErrUnknownUser = errors.New("the ODB has a user that cannot be checked")

// namespaceUsers gathers the repositories whose blobs may be in one namespace.
// They come from three places: the caller, the store's list, and a search of the
// folders near those.
type namespaceUsers struct {
	pruner *Repository
	odb    *odb.ODB
	list   *storeid.Users // Nil if the store keeps none.
	forget []string

	found  []namespaceUser
	opened []*Repository // Those that close must close.
}

type namespaceUser struct {
	*Repository
	storeid.User
	dir fs.FileInfo // Of its git directory.
}

func (u *namespaceUsers) close() {
	for _, repo := range u.opened {
		_ = repo.Close() // It was only read.
	}
}

func (u *namespaceUsers) has(gitDir string) bool {
	return slices.ContainsFunc(u.found, func(user namespaceUser) bool { return user.Path == gitDir })
}

// add takes in a repository, unless it is there already.
func (u *namespaceUsers) add(repo *Repository) error {
	described, err := storeid.Describe(repo.fs, repo.path())
	if err != nil {
		return err
	}
	dir, err := repo.fs.Stat(repo.path())
	if err != nil {
		return err
	}
	// The path would not do, as all repositories in memory have the same one.
	known := slices.ContainsFunc(u.found, func(user namespaceUser) bool { return vfs.SameFile(user.dir, dir) })
	if !known {
		u.found = append(u.found, namespaceUser{repo, described, dir})
	}
	return nil
}

func (u *namespaceUsers) openAndAdd(ctx context.Context, gitDir string) error {
	opts := u.pruner.neighbourOptions()
	repo, err := Open(ctx, gitDir, &opts)
	if err != nil {
		return fmt.Errorf("%w: %v", ErrUnknownUser, err)
	}
	u.opened = append(u.opened, repo)
	return u.add(repo)
}

// discover adds the users that the store lists and those that are near any user.
// It fails if one that the store lists is nowhere to be found.
func (u *namespaceUsers) discover(ctx context.Context) error {
	entries, err := u.entries(ctx)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if err := u.addListed(ctx, entry); err != nil {
			return err
		}
	}
	if err := u.addNearby(ctx); err != nil {
		return err
	}
	for _, name := range u.forget {
		if !slices.ContainsFunc(entries, func(e storeid.Entry) bool { return entryIsCalled(e, name) }) {
			return fmt.Errorf("cannot forget %s: the store does not list it", name)
		}
	}
	return u.checkComplete(ctx)
}

func (u *namespaceUsers) entries(ctx context.Context) ([]storeid.Entry, error) {
	if u.list == nil {
		return nil, nil
	}
	entries, err := u.list.List(ctx)
	return entries, u.odb.Named(err)
}

// addListed adds the repository at an entry's path, if that is still the one listed.
func (u *namespaceUsers) addListed(ctx context.Context, entry storeid.Entry) error {
	readable := entry.Err == nil
	if !readable || u.has(entry.Path) {
		return nil
	}
	there, err := storeid.Describe(u.pruner.fs, entry.Path)
	if err == nil && there.Succeeds(entry.User) {
		return u.openAndAdd(ctx, entry.Path)
	}
	return nil // It may turn up nearby. If not, checkComplete names it.
}

// addNearby adds the copies and borrowers that are near the users found so far.
func (u *namespaceUsers) addNearby(ctx context.Context) error {
	search := odbprune.NewSearch(u.pruner.fs)
	var others []layout.Layout
	for searched := 0; searched < len(u.found); {
		for _, user := range u.found[searched:] {
			near, err := search.Near(user.layout.Home())
			if err != nil {
				return err
			}
			others = append(others, near...)
		}
		searched = len(u.found)
		// Each pass looks at all of them again, as one may borrow from a new user.
		for _, other := range others {
			if u.has(other.CommonDir) {
				continue
			}
			uses, err := u.isUser(ctx, other)
			if err == nil && uses {
				err = u.openAndAdd(ctx, other.CommonDir)
			}
			if err != nil && !errors.Is(err, fs.ErrPermission) {
				return fmt.Errorf("%s may use the ODB too: %w", other.CommonDir, err)
			}
		}
	}
	return nil
}

// isUser reports whether a repository borrows from a user, or names the namespace
// in its bindings or its config.
func (u *namespaceUsers) isUser(ctx context.Context, l layout.Layout) (bool, error) {
	other := u.pruner.lookAt(l, u.pruner.neighbourOptions())
	lenders, err := local.Alternates(other.fs, other.path("objects"))
	if err != nil {
		return false, err
	}
	if slices.ContainsFunc(lenders, func(dir string) bool { return u.has(filepath.Dir(dir)) }) {
		return true, nil
	}
	if u.odb.URL == "" {
		return false, nil
	}
	bindings, err := storeid.ReadBindings(other.fs, other.path("gitkeel"))
	if err != nil {
		return false, err
	}
	for _, b := range bindings {
		if u.isNamespace(other, b.URL, b.Namespace) {
			return true, nil
		}
	}
	c, err := other.Config(ctx)
	if _, diskFailed := errors.AsType[*fs.PathError](err); diskFailed {
		return false, err
	}
	if err != nil {
		return false, nil //nolint:nilerr // A malformed config names no ODB.
	}
	return slices.ContainsFunc(c.Subsections("odb"), func(name string) bool {
		url, _ := c.Get("odb." + name + ".url")
		namespace, _ := c.Get("odb." + name + ".namespace")
		return u.isNamespace(other, url, namespace)
	}), nil
}

// isNamespace reports whether another repository's URL and namespace may be the
// pruner's. One store has many spellings, so a namespace's name is enough. Only
// the empty one, which every store has, needs the URL to agree.
func (u *namespaceUsers) isNamespace(other *Repository, url, namespace string) bool {
	if url == "" || namespace != u.odb.Namespace {
		return false
	}
	return namespace != "" || other.canonicalURL(url) == u.pruner.canonicalURL(u.odb.URL)
}

// canonicalURL resolves the symbolic links in a URL's path.
func (s *shared) canonicalURL(url string) string {
	scheme, path, _ := strings.Cut(s.anchored(url), ":")
	if scheme != "dir" && scheme != "pebble" {
		return strings.TrimSuffix(url, "/")
	}
	if resolved, err := s.fs.RealPath(path); err == nil {
		path = resolved
	}
	return scheme + ":" + strings.TrimSuffix(path, "/")
}

// successor returns the user that an entry stands for, or nil.
func (u *namespaceUsers) successor(entry storeid.Entry) *namespaceUser {
	var heir *namespaceUser
	for i, user := range u.found {
		if entry.Err == nil && user.Succeeds(entry.User) && (heir == nil || user.Path == entry.Path) {
			heir = &u.found[i]
		}
	}
	return heir
}

func entryIsCalled(entry storeid.Entry, name string) bool {
	path, _ := filepath.Abs(name)
	return name == entry.Record || entry.Err == nil && (name == entry.Path || path == entry.Path)
}

func (u *namespaceUsers) isForgotten(entry storeid.Entry) bool {
	return slices.ContainsFunc(u.forget, func(name string) bool { return entryIsCalled(entry, name) })
}

// checkComplete fails unless this is still the right store, and each user that it
// lists has been found or is to be forgotten.
func (u *namespaceUsers) checkComplete(ctx context.Context) error {
	if err := u.odb.Verify(ctx); err != nil {
		return err
	}
	entries, err := u.entries(ctx)
	if err != nil {
		return err
	}
	var problems []error
	for _, entry := range entries {
		switch {
		case u.successor(entry) != nil || u.isForgotten(entry):
		case entry.Err != nil:
			problems = append(problems, fmt.Errorf("%w: the store's record %s cannot be read: %v", ErrUnknownUser, entry.Record, entry.Err))
		case u.has(entry.Path):
			problems = append(problems, fmt.Errorf("%w: the repository %s, last seen at %s on %s (the one that is there now is a copy of it, or is on another machine)",
				ErrUnknownUser, entry.ID, entry.Path, entry.Host))
		default:
			problems = append(problems, fmt.Errorf("%w: the repository %s, last seen at %s on %s", ErrUnknownUser, entry.ID, entry.Path, entry.Host))
		}
	}
	return errors.Join(problems...)
}

// updateList takes the forgotten off the store's list, and lists under their present
// names those that have been renamed.
func (u *namespaceUsers) updateList(ctx context.Context) error {
	entries, err := u.entries(ctx)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		heir := u.successor(entry)
		if heir == nil && u.isForgotten(entry) {
			if err := u.list.Remove(ctx, entry); err != nil {
				return u.odb.Named(err)
			}
		}
		if heir != nil && heir.ID != "" && heir.User != entry.User {
			// A full disk must not keep prune from freeing it. The old entry still serves.
			if err := u.list.Replace(ctx, entry, heir.User); err != nil {
				u.pruner.opts.Logger.WarnContext(ctx, "cannot record that a repository was renamed", "odb", u.odb.Name, "error", err)
			}
		}
	}
	return nil
}

// leaveStores takes the repository off the lists of its ODBs' users.
func (r *Repository) leaveStores(ctx context.Context) error {
	chain, err := r.chain(ctx)
	if err != nil {
		return err
	}
	for _, o := range chain.Own() {
		if o.URL == "" {
			continue
		}
		if err := o.Leave(ctx); err != nil {
			return err
		}
	}
	return nil
}
