package storage

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/hardlink"
)

// ForkOptions adjust [Repository.Fork].
type ForkOptions struct {
	// Options open the fork. If the source was given ODBs, the fork needs the
	// same ones, now and whenever it is opened.
	Options

	// Prefixes choose the refs to copy, besides HEAD. The default is branches and tags.
	Prefixes []string

	RefFormat string // As in [InitOptions].
}

// Fork makes a bare repository at path, which must not exist, with the refs of
// this one, and opens it. No content is copied if both are on one file system:
// they share packs as hard links, until gc on one side rewrites them, and they
// share ODBs. Either can be collected, renamed or deleted by itself, so no ODB
// may be inside the source's directory.
//
// Fork sets gitkeel.reachableOnly in both. Each then serves only what its own
// refs reach, and takes from a push or fetch only that and what the packs
// brought. The program itself can still read any blob of a shared ODB by id.
//
// Both record the other, so that [Repository.PruneODB] can insist on seeing all
// that share an ODB. Call [Repository.Unfork] before deleting one.
func (r *Repository) Fork(ctx context.Context, path string, opts *ForkOptions) (_ *Repository, err error) {
	defer failed("fork "+r.Dir(), &err)
	o := cmp.Or(opts, &ForkOptions{})
	ctx, w, err := r.beginWrite(ctx) // It keeps gc from deleting what is being linked.
	if err != nil {
		return nil, err
	}
	defer w.end(ctx)
	if err := r.forkable(ctx, path, o); err != nil {
		return nil, err
	}
	init := &InitOptions{Options: o.Options, Bare: true, Format: r.format, RefFormat: o.RefFormat}
	fork, err := Init(ctx, path, vfs.On(vfs.In(&r.opts), init))
	if err != nil {
		return nil, err
	}
	if err := r.fill(ctx, fork, o.Prefixes); err != nil {
		ctx = context.WithoutCancel(ctx)
		if o.Refs != nil { // Or another try would find the store in use.
			err = errors.Join(err, o.Refs.Apply(ctx, refs.Transaction{Updates: []refs.Update{{Name: "HEAD", Force: true}}}))
		}
		return nil, errors.Join(err, fork.Unfork(ctx, r), fork.Close(), vfs.RemoveAll(r.fs, path))
	}
	return fork, nil
}

func (r *Repository) forkable(ctx context.Context, path string, o *ForkOptions) error {
	c, err := r.Config(ctx)
	switch {
	case err != nil:
		return err
	case r.opts.Packs != nil || o.Packs != nil:
		return fmt.Errorf("packs that are not in a directory cannot be linked: %w", errors.ErrUnsupported)
	case c.partial():
		return fmt.Errorf("a partial clone lacks objects: %w", errors.ErrUnsupported)
	}
	if o.Refs != nil {
		if _, err := o.Refs.Get(ctx, "HEAD"); !errors.Is(err, refs.ErrNotFound) {
			return cmp.Or(err, errors.New("the store in Options.Refs is in use: a fork needs its own"))
		}
	}
	chain, err := r.chain(ctx)
	if err != nil {
		return err
	}
	if len(chain.Borrowed()) > 0 {
		return fmt.Errorf("it borrows from a repository that has an ODB, which the fork would lack: %w", errors.ErrUnsupported)
	}
	for _, mine := range r.opts.ODBs {
		if !slices.ContainsFunc(o.ODBs, func(theirs ODB) bool { return theirs.Name == mine.Name }) {
			return fmt.Errorf("the fork needs the ODB %s too", mine.Name)
		}
	}
	for _, name := range c.Subsections("odb") {
		if url, _ := c.Get("odb." + name + ".url"); r.encloses(url) {
			return fmt.Errorf("the ODB %s is inside the repository, so deleting that would take the fork's blobs: move it out first", name)
		}
	}
	if _, err := r.fs.Lstat(path); !vfs.Absent(err) {
		return cmp.Or(err, fmt.Errorf("%s: %w", path, fs.ErrExist))
	}
	return nil
}

// encloses reports whether an ODB's URL leads into the repository's directories.
func (r *Repository) encloses(url string) bool {
	scheme, path, _ := strings.Cut(r.anchored(url), ":")
	if scheme != "dir" && scheme != "pebble" {
		return false
	}
	real, _ := r.fs.RealPath(path) // It may not have been made yet.
	inside := func(dir, path string) bool {
		rel, err := filepath.Rel(dir, path)
		return err == nil && filepath.IsLocal(rel)
	}
	return slices.ContainsFunc([]string{r.top(), r.layout.Home()}, func(dir string) bool {
		return inside(dir, path) || inside(dir, real)
	})
}

// fill gives a new fork its config, its objects and, last, its refs.
func (r *Repository) fill(ctx context.Context, fork *Repository, prefixes []string) error {
	if err := r.shareODBs(ctx, fork); err != nil {
		return err
	}
	if err := r.shareBindings(ctx, fork); err != nil {
		return err
	}
	// The refs are read first, so the objects that are listed later include theirs.
	tx, err := r.refsToFork(ctx, prefixes)
	if err != nil {
		return err
	}
	shallow, err := r.Shallow(ctx)
	if err != nil {
		return err
	}
	v, err := r.local.Rescan(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	if err := hardlink.Objects(ctx, fork.fs, v.Dirs(), fork.local.Dir); err != nil {
		return err
	}
	if err := hardlink.Notes(ctx, fork.fs, r.locks().Dir, fork.locks().Dir); err != nil {
		return err
	}
	if err := fork.editShallow(ctx, shallow, nil); err != nil {
		return err
	}
	return fork.refs.Apply(ctx, tx)
}

func (r *Repository) refsToFork(ctx context.Context, prefixes []string) (tx refs.Transaction, err error) {
	if len(prefixes) == 0 {
		prefixes = []string{"refs/heads/", "refs/tags/"}
	}
	head, err := r.refs.Get(ctx, "HEAD")
	if err != nil {
		return tx, err
	}
	tx = refs.Transaction{Message: "fork", Updates: []refs.Update{{Name: "HEAD", New: head.ID, Target: head.Target, Force: true}}}
	taken := map[string]bool{}
	for _, prefix := range prefixes {
		for ref, err := range r.refs.List(ctx, prefix) {
			if r.passesOver(ctx, ref, err) {
				continue
			}
			if err != nil {
				return tx, err
			}
			if !taken[ref.Name] {
				taken[ref.Name] = true
				tx.Updates = append(tx.Updates, refs.Update{Name: ref.Name, New: ref.ID, Target: ref.Target, Peeled: ref.Peeled})
			}
		}
	}
	return tx, nil
}

// shareODBs confines both sides, makes them relatives, and only then tells the
// fork where the ODBs are.
func (r *Repository) shareODBs(ctx context.Context, fork *Repository) error {
	c, err := r.Config(ctx)
	if err != nil {
		return err
	}
	names := c.Subsections("odb")
	for _, o := range r.opts.ODBs {
		if !slices.Contains(names, o.Name) {
			names = append(names, o.Name)
		}
	}
	for _, side := range []*Repository{r, fork} {
		if err := side.EditConfig(ctx, func(e *ConfigEdit) error {
			if _, ok := e.Get(forkIDKey); !ok {
				e.Set(forkIDKey, strings.ToLower(rand.Text()))
			}
			e.Set(reachableOnlyKey, "true")
			return nil
		}); err != nil {
			return err
		}
	}
	if err := relate(ctx, fork, r, names); err != nil {
		return err
	}
	return fork.EditConfig(ctx, func(e *ConfigEdit) error {
		for _, entry := range c.config.Entries {
			if entry.NoValue && strings.HasSuffix(entry.Key, ".required") {
				entry.Value = "true"
			} else if strings.HasSuffix(entry.Key, ".url") {
				entry.Value = r.anchored(entry.Value)
			}
			if strings.HasPrefix(entry.Key, "odb.") {
				e.Add(entry.Key, entry.Value)
			}
		}
		return nil
	})
}

// shareBindings makes the fork expect the stores that the source does, and lists
// both among their users.
func (r *Repository) shareBindings(ctx context.Context, fork *Repository) error {
	r.introduceToStores(ctx)
	bindings, err := storeid.ReadBindings(r.fs, r.path("gitkeel"))
	if err != nil {
		return err
	}
	for name, b := range bindings {
		b.URL = r.anchored(b.URL)
		if err := storeid.WriteBinding(fork.fs, storeid.BindingPath(fork.path("gitkeel"), name), b); err != nil {
			return err
		}
	}
	fork.introduceToStores(ctx)
	return nil
}
