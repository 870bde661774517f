package wire

import (
	"context"
	"crypto/rand"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// recordODBs adds the Dir's ODBs to a repository's config if they are not there.
func (d *Dir) recordODBs(ctx context.Context, repo *storage.Repository) error {
	for _, odb := range d.opts.ODBs {
		config, err := repo.Config(ctx)
		if err != nil {
			return err
		}
		section := "odb." + odb.Name + "."
		if dirHasODB(config.Get, section) {
			continue
		}
		err = repo.EditConfig(ctx, func(e *storage.ConfigEdit) error {
			if dirHasODB(e.Get, section) {
				return nil // Another push came first.
			}
			for _, entry := range [][2]string{
				{"url", odb.URL},
				{"namespace", strings.ToLower(rand.Text())},
				{"cacheSize", fmt.Sprint(serveLimit(odb.CacheSize, 1<<30, 0))},
			} {
				if _, set := e.Get(section + entry[0]); !set {
					e.Set(section+entry[0], entry[1])
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func dirHasODB(get func(key string) (string, bool), section string) bool {
	return slices.ContainsFunc([]string{"url", "subprocessCommand", "scriptCommand"}, func(key string) bool {
		_, set := get(section + key)
		return set
	})
}

// checkODBs notices a store that was moved or copied, while a repository still
// names the old place. Opening that would make a new, empty store there.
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
