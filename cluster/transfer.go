package cluster

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// Import copies the repository in a directory into the cluster, and runs gc on
// the copy. It appears whole or not at all. If the name is taken, the error
// matches [fs.ErrExist].
//
// HEAD, the refs and all that they reach are copied, and external blobs go where
// a push would put them. So is the config, apart from what describes the
// directory: core, extensions, includes, ODBs, forks, remotes and branches.
func (c *Cluster) Import(ctx context.Context, name, dir string) error {
	opts := c.opts.Storage
	opts.OpenODB = func(ctx context.Context, url, namespace string) (external.Backend, error) {
		backend, _, err := c.openUnchecked(ctx, url, namespace) // Package storage checks a local repository's stores.
		return backend, err
	}
	src, err := storage.Open(ctx, dir, vfs.On(c.fsys, &opts))
	if err != nil {
		return err
	}
	defer src.Close()
	configText, err := readConfig(c.fsys, src.Dir())
	if err != nil {
		return fmt.Errorf("import %s: %w", dir, err)
	}
	return c.create(ctx, name, src.Format(), func(h *handle) error {
		if err := copyRepo(ctx, h.Repository, src, configText); err != nil {
			return fmt.Errorf("import %s: %w", dir, err)
		}
		_, err := h.GC(ctx, nil)
		return err
	})
}

// Export copies what [Cluster.Import] would into a new directory, as a plain bare
// repository that has its external blobs too. It appears whole or not at all. If
// dir exists, the error matches [fs.ErrExist].
func (c *Cluster) Export(ctx context.Context, name, dir string) error {
	h, err := c.acquire(ctx, name)
	if err != nil {
		return err
	}
	defer c.release(h)
	if _, err := c.fsys.Lstat(dir); !vfs.Absent(err) {
		return cmp.Or(err, fmt.Errorf("%s: %w", dir, fs.ErrExist))
	}
	parent := filepath.Dir(filepath.Clean(dir))
	temp := filepath.Join(parent, "tmp_export_"+rand.Text())
	dst, err := storage.Init(ctx, temp, vfs.On(c.fsys, &storage.InitOptions{
		Options: storage.Options{Limits: c.opts.Storage.Limits}, Bare: true, Format: h.Format(),
	}))
	if err == nil {
		err = errors.Join(copyRepo(ctx, dst, h.Repository, h.home.ReadFile(hosted.Config)), dst.Close())
	}
	if err == nil {
		err = c.fsys.Rename(temp, filepath.Clean(dir))
	}
	if err != nil {
		return errors.Join(fmt.Errorf("export %q: %w", name, err), vfs.RemoveAll(c.fsys, temp))
	}
	return c.fsys.SyncDir(parent)
}

// copyRepo fills an empty repository. The source's config file is in srcFS.
func copyRepo(ctx context.Context, dst, src *storage.Repository, configText []byte) error {
	if err := copyConfig(ctx, dst, configText); err != nil {
		return err
	}
	head, err := src.Ref(ctx, "HEAD")
	if err != nil {
		return err
	}
	var updates []refs.Update
	var tips []object.ID
	if head.Target == "" {
		tips = append(tips, head.ID)
	}
	for ref, err := range src.Refs(ctx, "") {
		if err != nil {
			return err
		}
		if ref.Target != "" {
			updates = append(updates, refs.Update{Name: ref.Name, Target: ref.Target})
			continue
		}
		updates = append(updates, refs.Update{Name: ref.Name, New: ref.ID})
		tips = append(tips, ref.ID)
	}
	if len(tips) > 0 {
		if err := copyHistory(ctx, dst, src, tips, updates); err != nil {
			return err
		}
	}
	return dst.SetHead(ctx, head.Target, head.ID)
}

// readConfig returns the config file of the repository in gitDir.
func readConfig(fsys vfs.FS, gitDir string) ([]byte, error) {
	link, err := vfs.ReadFile(fsys, filepath.Join(gitDir, "commondir")) // A linked work tree has one.
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	path := filepath.Join(strings.TrimRight(string(link), "\r\n"), "config")
	if !filepath.IsAbs(path) {
		path = filepath.Join(gitDir, path)
	}
	text, err := vfs.ReadFile(fsys, path)
	if vfs.Absent(err) {
		return nil, nil
	}
	return text, err
}

// copyConfig adds to dst the settings in a config file.
func copyConfig(ctx context.Context, dst *storage.Repository, text []byte) error {
	settings, err := config.Parse("config", text)
	if err != nil {
		return err
	}
	notCopied := []string{"core", "extensions", "include", "includeif", "odb", "gitkeel", "gitkeel-fork", "remote", "branch"}
	return dst.EditConfig(ctx, func(e *storage.ConfigEdit) error {
		for _, entry := range settings.Entries {
			if entry.NoValue {
				entry.Value = "true"
			}
			if section, _, _ := strings.Cut(entry.Key, "."); !slices.Contains(notCopied, section) {
				e.Add(entry.Key, entry.Value)
			}
		}
		return nil
	})
}

// copyHistory sends dst a pack of all that the tips reach, and applies the updates,
// as a push would.
func copyHistory(ctx context.Context, dst, src *storage.Repository, tips []object.ID, updates []refs.Update) error {
	shallow, err := src.Shallow(ctx)
	if err != nil {
		return err
	}
	plan, err := src.PlanPack(ctx, &storage.PackRequest{Wants: tips, Inline: true, FetchMissing: true})
	if err != nil {
		return err
	}
	defer plan.Close()
	q, err := dst.Quarantine(ctx)
	if err != nil {
		return err
	}
	defer q.Close()

	r, w := io.Pipe()
	defer r.Close()
	go func() {
		_, err := plan.Write(ctx, w)
		w.CloseWithError(err)
	}()
	if _, err := q.AddPack(ctx, bufio.NewReaderSize(r, 256<<10), nil); err != nil {
		return err
	}
	if err := q.Check(ctx, tips, &storage.CheckOptions{Shallow: shallow}); err != nil {
		return err
	}
	refused, err := q.Publish(ctx, updates, &storage.PublishOptions{Shallow: shallow})
	return errors.Join(append(refused, err)...)
}
