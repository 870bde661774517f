// Package gitindex finds the objects that a work tree's index keeps alive. It
// reads versions 2 to 4 of the format in gitformat-index(5):
//
//	"DIRC", version, number of entries
//	entries
//	extensions: a four-byte name, a size, and so many bytes
//	the hash of all that, or zeros under index.skipHash
package gitindex

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// IDs yields the blobs and trees that the index in gitDir names, perhaps more
// than once. It leaves out submodules. Without an index there are none. An index
// that it cannot read in full gives an error and no id.
//
// For a split index it yields the whole shared part, including entries that have
// since been replaced or removed. Git may have pruned the objects of those.
func IDs(ctx context.Context, fsys vfs.FS, gitDir string, f object.Format) iter.Seq2[object.ID, error] {
	return func(yield func(object.ID, error) bool) {
		ids, err := load(ctx, fsys, gitDir, f)
		if err != nil {
			yield(object.ID{}, err)
			return
		}
		for _, id := range ids {
			if !yield(id, nil) {
				return
			}
		}
	}
}

func load(ctx context.Context, fsys vfs.FS, gitDir string, f object.Format) ([]object.ID, error) {
	main, err := read(ctx, fsys, filepath.Join(gitDir, "index"), f)
	if vfs.Absent(err) {
		return nil, nil
	}
	if err != nil || main.shared.IsZero() {
		return main.ids, err
	}
	path := filepath.Join(gitDir, "sharedindex."+main.shared.String())
	shared, err := read(ctx, fsys, path, f)
	switch {
	case vfs.Absent(err):
		return nil, fmt.Errorf("%s: %w: the index needs this file, which is missing", path, object.ErrCorrupt)
	case err != nil:
		return nil, err
	case shared.checksum != main.shared || !shared.shared.IsZero():
		return nil, fmt.Errorf("%s: %w: not the shared index that it is named as", path, object.ErrCorrupt)
	default:
		return append(main.ids, shared.ids...), nil
	}
}

func read(ctx context.Context, fsys vfs.FS, path string, f object.Format) (index, error) {
	if err := ctx.Err(); err != nil {
		return index{}, err
	}
	data, err := vfs.ReadFile(fsys, path)
	if err != nil {
		return index{}, err
	}
	x, err := parse(data, f)
	if err != nil {
		return index{}, fmt.Errorf("%s: %w", path, err)
	}
	return x, nil
}

// index holds the ids that one index file names.
type index struct {
	ids      []object.ID
	shared   object.ID // The checksum of the shared index, if this one is split.
	checksum object.ID
}

func parse(data []byte, f object.Format) (index, error) {
	end := len(data) - f.Size()
	if end < 0 || !bytes.HasPrefix(data[:end], []byte("DIRC")) {
		return index{}, fmt.Errorf("%w: not an index", object.ErrCorrupt)
	}
	x := index{checksum: f.ID(data[end:])}
	if !x.checksum.IsZero() {
		hash := f.NewChecksum()
		hash.Write(data[:end])
		if !bytes.Equal(hash.Sum(nil), data[end:]) {
			return x, fmt.Errorf("%w: the index does not match its checksum", object.ErrCorrupt)
		}
	}
	c := &cursor{data: data[len("DIRC"):end], format: f}
	version := c.uint32()
	if c.err == nil && (version < 2 || version > 4) {
		return x, fmt.Errorf("index version %d: %w", version, errors.ErrUnsupported)
	}
	for n := c.uint32(); n > 0 && c.err == nil; n-- {
		x.entry(c, version)
	}
	for c.more() {
		name := string(c.take(4))
		body := c.take(c.uint32())
		if c.err == nil {
			c.err = x.extension(name, &cursor{data: body, format: f})
		}
	}
	return x, c.err
}

func (x *index) keep(mode object.Mode, id object.ID) {
	if mode != object.ModeSubmodule && !id.IsZero() {
		x.ids = append(x.ids, id)
	}
}

// entry reads stat data with the mode in it, an id, flags, perhaps more flags,
// and a path. A sparse directory is an entry whose id is a tree's.
func (x *index) entry(c *cursor, version uint32) {
	const (
		extended     = 1 << 14 // In the first flags.
		skipWorkTree = 1 << 14 // In the second.
		intentToAdd  = 1 << 13
	)
	start := len(c.data)
	c.take(24)
	mode := object.Mode(c.uint32())
	c.take(12)
	id := c.id()
	var flags uint16
	if c.uint16()&extended != 0 {
		flags = c.uint16()
	}
	if flags&^(skipWorkTree|intentToAdd) != 0 {
		c.fail(fmt.Errorf("index entry flags %#04x: %w", flags, errors.ErrUnsupported))
	}
	if version == 4 {
		c.skipVarint() // How much of the previous path to drop.
		c.until(0)
	} else {
		c.until(0)
		c.take(uint32(len(c.data)-start) % 8) // Padding to a multiple of eight.
	}
	x.keep(mode, id) // Git needs even the empty blob of a file that is only to be added.
}

func (x *index) extension(name string, c *cursor) error {
	switch name {
	case "TREE":
		// "PATH\0ENTRIES SUBTREES\n", then an id unless ENTRIES is negative.
		for c.more() {
			c.until(0)
			entries := c.number(' ', 10)
			c.number('\n', 10)
			if entries >= 0 {
				x.keep(object.ModeDir, c.id())
			}
		}
	case "REUC":
		// "PATH\0", three times "MODE\0", then an id for each mode but zero.
		for c.more() {
			c.until(0)
			for _, mode := range [...]int64{c.number(0, 8), c.number(0, 8), c.number(0, 8)} {
				if mode != 0 {
					x.keep(object.Mode(mode), c.id())
				}
			}
		}
	case "link":
		x.shared = c.id()
	case "sdir": // Only announces sparse directories.
	default:
		if optional := 'A' <= name[0] && name[0] <= 'Z'; !optional {
			return fmt.Errorf("index extension %q: %w", name, errors.ErrUnsupported)
		}
	}
	return c.err
}
