// Package packname gives each new pack a name that stock git is not about to
// delete.
//
// "git repack -d" lists the packs when it starts and deletes them by name when
// it ends. It takes no lock, and does not look again for a .keep file. A pack is
// normally named after its checksum, so a repeated push or gc would land under
// a name on that list and be deleted.
//
// A name may be on the list if it exists now, or if it existed until gc removed
// it a short while ago. A pack that would get such a name gets a random one of
// the same form instead. Git does not require a pack's name to be its checksum.
package packname

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"io/fs"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

// SharedWithGit reports whether stock git can repack the packs in a store.
func SharedWithGit(home pack.Store) bool {
	_, isDir := home.(*pack.Dir)
	return isDir
}

// Choose renames a staged pack if its name is not safe to use in home. The list
// of recently removed packs is in notes.
func Choose(ctx context.Context, home, notes pack.Store, staged *pack.Staged) error {
	if !SharedWithGit(home) {
		return nil
	}
	used, err := wasUsed(ctx, home, notes, staged.Name)
	if err != nil || !used {
		return err
	}
	random := make([]byte, staged.Checksum.Format().Size())
	rand.Read(random)
	staged.Name = "pack-" + hex.EncodeToString(random)
	return nil
}

// wasUsed looks at the files before the list, because gc adds a name to the
// list before it removes the files.
func wasUsed(ctx context.Context, home, notes pack.Store, name string) (bool, error) {
	for _, ext := range []string{".pack", ".idx", ".keep"} {
		f, err := home.Open(ctx, name+ext)
		if err == nil {
			return true, f.Close()
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return false, err
		}
	}
	removed, err := readRemoved(ctx, notes)
	if errors.Is(err, object.ErrCorrupt) {
		return true, nil // The list may have held any name.
	}
	return removed.has(name), err
}
