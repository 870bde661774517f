package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/reftabledir"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/layout"
)

// InitOptions say what kind of repository to make, and how to open it.
type InitOptions struct {
	Options

	Bare      bool
	Branch    string // What HEAD names. The default is "main".
	Format    object.Format
	RefFormat string // "files", the default, or "reftable".
}

// Init makes a repository at path, with any missing parents, and opens it. If
// there is one already, the error matches [fs.ErrExist]. An Init that was cut
// short leaves no repository, and can be run again.
func Init(ctx context.Context, path string, opts *InitOptions) (*Repository, error) {
	o, dir := *cmp.Or(opts, &InitOptions{}), path
	if !o.Bare {
		dir = filepath.Join(path, ".git")
	}
	o.RefFormat = cmp.Or(o.RefFormat, refsInFiles)
	switch {
	case o.Refs != nil:
		o.RefFormat = elsewhere
	case o.RefFormat != refsInFiles && o.RefFormat != refsInTables:
		return nil, fmt.Errorf("unknown ref format %q: want %s or %s", o.RefFormat, refsInFiles, refsInTables)
	}
	s := &shared{opts: o.Options, fs: vfs.In(&o), format: o.Format, layout: layout.Layout{GitDir: dir, CommonDir: dir}}
	if err := s.create(ctx, path, &o); err != nil {
		return nil, fmt.Errorf("init %s: %w", path, err)
	}
	return Open(ctx, path, &o.Options)
}

// InitMemory makes a bare repository that lives in memory. It can do all that
// one on disk can, which suits tests. A "dir:" ODB in its config is in memory too,
// unless Options.OpenODB opens it.
func InitMemory(ctx context.Context, opts *InitOptions) (*Repository, error) {
	o := *cmp.Or(opts, &InitOptions{})
	o.Bare = true
	return Init(ctx, "memory.git", vfs.On(vfs.NewMem(), &o))
}

func (s *shared) create(ctx context.Context, path string, o *InitOptions) error {
	head := "refs/heads/" + cmp.Or(o.Branch, "main")
	if err := errors.Join(refs.CheckName(head), s.checkVacant(ctx, path, head)); err != nil {
		return err
	}
	if err := vfs.MkdirAll(s.fs, s.path()); err != nil {
		return err
	}
	lock, err := lockfile.Acquire(ctx, s.fs, s.path("config"), lockWait)
	if err != nil {
		return err
	}
	defer lock.Release()
	// Another Init may have finished while this one waited for the lock.
	if err := s.checkVacant(ctx, path, head); err != nil {
		return err
	}
	if err := lockfile.Replace(s.fs, s.path("config"), lockfile.Bytes(initialConfig(o))); err != nil {
		return err
	}
	if err := s.createRefs(ctx, o.RefFormat, head); err != nil {
		return err
	}
	// Last, because "objects" is what makes the directory a repository.
	return errors.Join(vfs.MkdirAll(s.fs, s.path("objects", "pack")), vfs.MkdirAll(s.fs, s.path("objects", "info")))
}

// checkVacant fails if the path or a supplied store is another repository's.
func (s *shared) checkVacant(ctx context.Context, path, head string) error {
	_, err := layout.Find(s.fs, path)
	if err == nil {
		return fmt.Errorf("a repository is there: %w", fs.ErrExist)
	}
	if !errors.Is(err, ErrNotRepository) {
		return err
	}
	if s.opts.Packs != nil {
		if err := s.checkPacksVacant(ctx); err != nil {
			return err
		}
	}
	if s.opts.Refs != nil {
		return s.checkRefsVacant(ctx, head)
	}
	return nil
}

// checkPacksVacant admits a store that is empty, or only names an owner that is gone.
func (s *shared) checkPacksVacant(ctx context.Context) error {
	files, err := s.opts.Packs.List(ctx)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(files, func(f pack.FileInfo) bool { return f.Name != ownerFile }) {
		return errors.New("the store in Options.Packs has another repository's files")
	}
	owner, err := readOwner(ctx, s.opts.Packs)
	if err != nil {
		return err
	}
	return s.checkOwnerIsGone(owner)
}

// checkRefsVacant admits a store that is empty, or has only the HEAD that an earlier
// try of this Init wrote.
func (s *shared) checkRefsVacant(ctx context.Context, head string) error {
	inUse := errors.New("the store in Options.Refs has another repository's refs")
	for _, err := range s.opts.Refs.List(ctx, "") {
		return cmp.Or(err, inUse)
	}
	old, err := s.opts.Refs.Get(ctx, "HEAD")
	if errors.Is(err, refs.ErrNotFound) {
		return nil
	}
	if err != nil || old.Target != head {
		return cmp.Or(err, inUse)
	}
	return nil
}

func initialConfig(o *InitOptions) []byte {
	var extensions string
	if o.Format != object.SHA1 {
		extensions += "\tobjectformat = " + o.Format.String() + "\n"
	}
	if o.RefFormat != refsInFiles {
		extensions += "\trefstorage = " + o.RefFormat + "\n"
	}
	if o.Packs != nil {
		extensions += "\tgitkeelpacks = " + elsewhere + "\n"
	}
	version := 0
	if extensions != "" {
		version, extensions = 1, "[extensions]\n"+extensions
	}
	return fmt.Appendf(nil, "[core]\n\trepositoryformatversion = %d\n\tfilemode = %t\n\tbare = %t\n%s",
		version, filepath.Separator == '/', o.Bare, extensions)
}

func (s *shared) createRefs(ctx context.Context, kind, head string) error {
	switch kind {
	case refsInFiles:
		return errors.Join(vfs.MkdirAll(s.fs, s.path("refs", "heads")), vfs.MkdirAll(s.fs, s.path("refs", "tags")),
			vfs.WriteFile(s.fs, s.path("HEAD"), []byte("ref: "+head+"\n"), 0o666))
	case refsInTables:
		if err := reftabledir.Init(s.fs, s.path()); err != nil {
			return err
		}
	default:
		// Placeholders, so that git sees a repository, and refuses it by name.
		if err := errors.Join(vfs.MkdirAll(s.fs, s.path("refs")), vfs.WriteFile(s.fs, s.path("HEAD"), []byte("ref: refs/heads/.invalid\n"), 0o666)); err != nil {
			return err
		}
	}
	store, err := s.openRefs(ctx, kind, new(Config))
	if err != nil {
		return err
	}
	if c, ok := store.(io.Closer); ok && s.opts.Refs == nil {
		defer c.Close()
	}
	return store.Apply(ctx, refs.Transaction{Updates: []refs.Update{{Name: "HEAD", Target: head, Force: true}}})
}
