package storage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
)

// A local repository may keep its refs or its packs in stores that the program
// supplies. This file checks that they are the right ones. With the wrong store,
// objects would seem absent or unreachable, and gc would act on that.

// ownerFile is the file, in a supplied pack store, that says which git directory
// the store belongs to.
const ownerFile = "gitkeel-owner"

func (h *localHome) checkStores(ctx context.Context, own *config.Config) error {
	opts := &h.repo.opts
	where, isElsewhere := own.Get("extensions.gitkeelPacks")
	switch {
	case isElsewhere && where != elsewhere:
		return fmt.Errorf("extensions.gitkeelPacks has the unknown value %q", where)
	case isElsewhere && opts.Packs == nil:
		return errors.New("its packs are in a store that the program must supply as Options.Packs")
	case !isElsewhere && opts.Packs != nil:
		return fmt.Errorf("its packs are in its directory: to use Options.Packs, copy them and set extensions.gitkeelPacks to %q", elsewhere)
	}
	if opts.Refs != nil {
		_, err := opts.Refs.Get(ctx, "HEAD")
		if errors.Is(err, refs.ErrNotFound) {
			return errors.New("the store in Options.Refs has no HEAD, so it is not this repository's")
		}
		if err != nil {
			return err
		}
	}
	if opts.Packs != nil {
		return h.claimPacks(ctx)
	}
	return nil
}

// claimPacks records that the supplied pack store belongs to this directory. It
// fails if the store belongs to another that still exists. Two directories would
// each have their own loose objects and locks, and so see refs without objects.
func (h *localHome) claimPacks(ctx context.Context) error {
	r := h.repo
	self, err := storeid.Describe(r.fs, r.path())
	if err != nil {
		return err
	}
	owner, err := readOwner(ctx, r.opts.Packs)
	if err != nil {
		return err
	}
	if owner != nil && owner.Path == self.Path && owner.FileID == self.FileID {
		return nil
	}
	if err := r.checkOwnerIsGone(owner); err != nil {
		return err
	}
	// The store is new, or its directory has moved here. A read-only one still opens.
	record := storeid.EncodeUser(self)
	upload := pack.Upload{Name: ownerFile, Content: bytes.NewReader(record), Size: int64(len(record))}
	if err := r.opts.Packs.Publish(ctx, []pack.Upload{upload}); err != nil {
		r.opts.Logger.WarnContext(ctx, "cannot record which repository a pack store belongs to", "error", err)
	}
	return nil
}

// checkOwnerIsGone fails if a pack store's owner, which may be nil, is another
// directory that still exists.
func (s *shared) checkOwnerIsGone(owner *storeid.User) error {
	if owner == nil || owner.Path == s.path() {
		return nil
	}
	there, err := storeid.Describe(s.fs, owner.Path)
	if err != nil || !there.Succeeds(*owner) || s.isAt(owner.Path) {
		return nil //nolint:nilerr // An owner that cannot be seen counts as gone.
	}
	return fmt.Errorf("the store in Options.Packs belongs to the repository at %s, and serves one directory only. "+
		"If this store is a copy of that one's, remove the file %s from it", owner.Path, ownerFile)
}

// isAt reports whether a path leads to the repository's own directory, as a second
// mount of it does.
func (s *shared) isAt(path string) bool {
	ours, err := s.fs.Stat(s.path())
	if err != nil {
		return false
	}
	theirs, err := s.fs.Stat(path)
	return err == nil && vfs.SameFile(ours, theirs)
}

// readOwner returns the directory that a pack store belongs to, or nil if the store
// does not say.
func readOwner(ctx context.Context, packs pack.Store) (*storeid.User, error) {
	f, err := packs.Open(ctx, ownerFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	const maxSize = 64 << 10
	record, err := io.ReadAll(io.NewSectionReader(f, 0, min(f.Size(), maxSize)))
	if err != nil {
		return nil, err
	}
	owner, err := storeid.DecodeUser(record)
	if err != nil {
		return nil, nil //nolint:nilerr // A damaged record says nothing, and is written again.
	}
	return &owner, nil
}

// checkStoreChange admits only a move to a supplied store, or back from one.
func (h *localHome) checkStoreChange(key, was, is string) error {
	if is == elsewhere || was == elsewhere && is == "" {
		return nil
	}
	return extensionChangeError(key, was, is)
}
