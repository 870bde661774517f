package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// The values of extensions.refStorage. The last is gitkeel's own, and says that the
// program supplies Options.Refs. In extensions.gitkeelPacks it says so of Options.Packs.
const (
	refsInFiles  = "files"
	refsInTables = "reftable"
	elsewhere    = "external"
)

// openFormat learns from the config what kind of repository this is, and opens
// its refs. Like git, it believes only the repository's own file about that.
func (r *Repository) openFormat(ctx context.Context) error {
	own, err := r.ownConfig()
	if err != nil {
		return err
	}
	if err := checkExtensions(own); err != nil {
		return err
	}
	if name, ok := own.Get("extensions.objectFormat"); ok {
		if r.format, err = object.ParseFormat(name); err != nil {
			return err
		}
	}
	if err := r.findWorkTree(own); err != nil {
		return err
	}
	c, err := r.Config(ctx)
	if err != nil {
		return err
	}
	if r.sharing, err = config.Sharing(c); err != nil {
		return err
	}
	r.fs = vfs.Share(r.fs, r.sharing)
	kind, _ := own.Get("extensions.refStorage")
	if r.refs, err = r.openRefs(ctx, kind, c); err != nil {
		return err
	}
	if err := r.home.checkStores(ctx, own); err != nil {
		return errors.Join(err, r.closeRefs())
	}
	return nil
}

// parseConfig reads one file, if it exists, without its includes.
func (s *shared) parseConfig(path string) (*config.Config, error) {
	data, err := vfs.ReadFile(s.fs, path)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	return config.Parse(path, data)
}

func checkExtensions(c *config.Config) error {
	version, err := c.Int("core.repositoryFormatVersion", 0)
	if err != nil {
		return err
	}
	if version > 1 {
		return fmt.Errorf("repository format version %d is not supported", version)
	}
	for _, e := range c.Entries {
		name, isExtension := strings.CutPrefix(e.Key, "extensions.")
		if !isExtension {
			continue
		}
		switch name {
		case "noop", "preciousobjects", "partialclone", "worktreeconfig": // Any version may have these.
		case "objectformat", "refstorage", "gitkeelpacks", "noop-v1", "relativeworktrees", "submodulepathconfig":
			if version == 0 {
				return fmt.Errorf("extension %s needs core.repositoryFormatVersion 1", name)
			}
		default:
			if version == 1 { // In version 0, git ignores an extension that it does not know.
				return fmt.Errorf("the repository needs the unknown extension %s", name)
			}
		}
	}
	return nil
}

// wouldOpen fails for a change to the config file after which nobody could open
// the repository, not even to undo the change. Only moving refs or packs to a supplied
// store, or back, may change what kind of repository it is.
func (s *shared) wouldOpen(before, after *config.Config) error {
	for key, unset := range map[string]string{"objectFormat": object.SHA1.String(), "refStorage": refsInFiles, "gitkeelPacks": ""} {
		was, _ := before.Get("extensions." + key)
		is, set := after.Get("extensions." + key)
		changes := cmp.Or(is, unset) != cmp.Or(was, unset)
		if set && is == "" || changes && key == "objectFormat" {
			return extensionChangeError(key, was, is)
		}
		if changes {
			if err := s.home.checkStoreChange(key, was, is); err != nil {
				return err
			}
		}
	}
	kind, _ := after.Get("extensions.refStorage")
	_, errBare := after.Bool("core.bare", false)
	_, errOwn := s.workTreeConfig(after)
	_, errSharing := config.Sharing(after)
	_, errWait := (&Config{config: after}).lockTimeout(kind)
	return errors.Join(checkExtensions(after), errBare, errOwn, errSharing, errWait)
}

func extensionChangeError(key, was, is string) error {
	return fmt.Errorf("extensions.%s cannot change from %q to %q", key, was, is)
}

// workTreeConfig returns the path of this work tree's own config, or "".
func (s *shared) workTreeConfig(own *config.Config) (string, error) {
	if on, err := own.Bool("extensions.worktreeConfig", false); !on || err != nil {
		return "", err
	}
	return filepath.Join(s.layout.GitDir, "config.worktree"), nil
}

// findWorkTree applies core.bare and core.worktree. In the shared file they
// speak of the main work tree only.
func (r *Repository) findWorkTree(c *config.Config) error {
	ownFile, err := r.workTreeConfig(c)
	if err != nil {
		return err
	}
	if r.layout.GitDir != r.layout.CommonDir {
		c = nil
	}
	if ownFile != "" {
		own, err := r.parseConfig(ownFile)
		if err != nil {
			return err
		}
		c = config.Merge(c, own)
	}
	bare, err := c.Bool("core.bare", false)
	if err != nil {
		return err
	}
	dir, named := c.Get("core.worktree")
	switch {
	case bare:
		r.layout.WorkTree = ""
	case named:
		r.layout.WorkTree = filepath.Clean(absolute(r.layout.GitDir, dir))
	}
	return nil
}
