package hosting

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/hosting/rootstores"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// openStores checks the stores of the Root's ODBs, and creates those that are new.
func (r *Root) openStores(ctx context.Context) (err error) {
	opts := rootstores.Options{
		FS:      r.fsys,
		Root:    r.path,
		OpenODB: r.opts.Storage.OpenODB,
		Logger:  cmp.Or(r.opts.Storage.Logger, slog.New(slog.DiscardHandler)),
	}
	for _, odb := range r.opts.ODBs {
		odb.CacheSize = cmp.Or(odb.CacheSize, defaultODBCacheSize)
		opts.ODBs = append(opts.ODBs, odb)
	}
	r.stores, err = rootstores.Open(ctx, opts)
	return err
}

// prepareODBs gives a repository the Root's ODBs, as far as a request needs them.
func (r *Root) prepareODBs(ctx context.Context, repo *storage.Repository, purpose Purpose) error {
	if purpose == Fetch {
		return r.stores.PrepareFetch(ctx, repo)
	}
	return refusalAsOutage(r.stores.PreparePush(ctx, repo))
}

// refusalAsOutage keeps the details of a wrong store or root from the client.
func refusalAsOutage(err error) error {
	if errors.Is(err, rootstores.ErrRefused) {
		return fmt.Errorf("%w: %v", protocol.ErrUnavailable, err)
	}
	return err
}

// Health fails if the root is gone or unmounted, or if a store is missing or has been replaced. A
// store that only cannot be reached does not make it fail.
func (r *Root) Health(ctx context.Context) error {
	if err := r.stores.CheckRoot(); err != nil {
		return err
	}
	err := r.stores.Check(ctx)
	if errors.Is(err, rootstores.ErrRefused) {
		return err
	}
	return nil
}

// checkODBPaths notices a store that was moved or copied, while a repository's config
// still names the old place.
func (r *Root) checkODBPaths(ctx context.Context, repo *storage.Repository) error {
	config, err := repo.Config(ctx)
	if err != nil {
		return err
	}
	for _, odb := range r.opts.ODBs {
		if err := r.checkODBPath(ctx, repo, config, odb); err != nil {
			return err
		}
	}
	return nil
}

// checkODBPath compares the path that a repository has for an ODB with the server's.
// It fails if nothing is at the repository's path, and warns if something else is.
func (r *Root) checkODBPath(ctx context.Context, repo *storage.Repository, config *storage.Config, odb rootstores.ODB) error {
	if _, hasNamespace := config.Get("odb." + odb.Name + ".namespace"); !hasNamespace {
		return nil // This is not a part of a shared store.
	}
	key := "odb." + odb.Name + ".url"
	repoURL, _ := config.Get(key)
	scheme, repoPath, _ := strings.Cut(repoURL, ":")
	serverPath, sameScheme := strings.CutPrefix(odb.URL, scheme+":")
	onDisk := scheme != "s3" && filepath.IsAbs(repoPath)
	if !sameScheme || !onDisk || repoPath == serverPath {
		return nil
	}

	advice := fmt.Sprintf("if the store is now at %s, set that in %s", odb.URL, filepath.Join(repo.Dir(), "config"))
	info, err := r.fsys.Stat(repoPath)
	if vfs.Absent(err) {
		return fmt.Errorf("%s is %s, where nothing is: %s", key, repoURL, advice)
	}
	if err == nil && r.leadsTo(serverPath, info) {
		return nil // The two paths are spellings of one place.
	}
	repo.Logger().WarnContext(ctx, fmt.Sprintf("%s is %s, which is not this server's: %s", key, repoURL, advice))
	return nil
}

// leadsTo reports whether a path names the given file.
func (r *Root) leadsTo(path string, file fs.FileInfo) bool {
	info, err := r.fsys.Stat(path)
	return err == nil && vfs.SameFile(info, file)
}
