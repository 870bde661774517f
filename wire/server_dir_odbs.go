package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/rootstores"
)

// openStores checks the stores of the Dir's ODBs, and creates those that are new.
func (d *Dir) openStores(ctx context.Context) (err error) {
	opts := rootstores.Options{
		FS: d.fsys, Root: d.root, OpenODB: d.opts.Storage.OpenODB,
		Logger: cmp.Or(d.opts.Storage.Logger, slog.New(slog.DiscardHandler)),
	}
	for _, odb := range d.opts.ODBs {
		opts.ODBs = append(opts.ODBs, rootstores.ODB{Name: odb.Name, URL: odb.URL, CacheSize: cmp.Or(odb.CacheSize, 1<<30)})
	}
	d.stores, err = rootstores.Open(ctx, opts)
	return err
}

// prepareODBs gives a repository the Dir's ODBs, as far as a request needs them.
func (d *Dir) prepareODBs(ctx context.Context, repo *storage.Repository, req *Request) error {
	err := d.stores.Prepare(ctx, repo, req.Push)
	if errors.Is(err, rootstores.ErrRefused) {
		return fmt.Errorf("%w: %v", ErrUnavailable, err)
	}
	return err
}

// Health returns nil if the Dir can serve. It fails if the root is gone, or if the
// store of one of the Dir's ODBs is missing or has been replaced by another.
func (d *Dir) Health(ctx context.Context) error {
	if _, err := d.fsys.Stat(d.root); err != nil {
		return err
	}
	if err := d.stores.Check(ctx); errors.Is(err, rootstores.ErrRefused) {
		return err
	}
	return nil
}

// checkODBs notices a store that was moved or copied, while a repository still
// names the old place.
func (d *Dir) checkODBs(ctx context.Context, repo *storage.Repository) error {
	config, err := repo.Config(ctx)
	if err != nil {
		return err
	}
	for _, odb := range d.opts.ODBs {
		key := "odb." + odb.Name + ".url"
		recorded, _ := config.Get(key)
		scheme, path, _ := strings.Cut(recorded, ":")
		ours, alike := strings.CutPrefix(odb.URL, scheme+":")
		if _, shares := config.Get("odb." + odb.Name + ".namespace"); !shares || !alike || path == ours || !filepath.IsAbs(path) || scheme == "s3" {
			continue
		}
		advice := fmt.Sprintf("if the store is now at %s, set that in %s", odb.URL, filepath.Join(repo.Dir(), "config"))
		there, err := d.fsys.Stat(path)
		if vfs.Absent(err) {
			return fmt.Errorf("%s is %s, where nothing is: %s", key, recorded, advice)
		} else if here, other := d.fsys.Stat(ours); err == nil && other == nil && vfs.SameFile(here, there) {
			continue
		}
		repo.Logger().WarnContext(ctx, fmt.Sprintf("%s is %s, which is not this server's: %s", key, recorded, advice))
	}
	return nil
}
