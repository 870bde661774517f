package archive

import (
	"cmp"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage/internal/odb/patterncost"
)

// Attribute is the one that leaves a path out of an archive.
const Attribute = "export-ignore"

// Rules say how the tree's .gitattributes files are read, and what they may cost.
type Rules struct {
	Options *attributes.Options
	Budget  *patterncost.Budget
	MaxSize int64 // The most that the files along one path may hold together.

	levels []level // One for each directory from the top to where the walk is.
}

// level is the attributes that apply in one directory.
type level struct {
	dir  *attributes.Dir
	size int64 // Of the directory's .gitattributes file and those above it, together.
}

// ignore reports whether a path is left out. It must be asked about every path of a
// depth-first walk, from "." on, because it loads each directory's rules on the way.
func (r *Rules) ignore(files fs.FS, name string, d fs.DirEntry) (bool, error) {
	if name == "." {
		file, size, err := r.load(files, ".gitattributes", 0)
		r.levels = []level{{attributes.New(file, r.Options), size}}
		return false, err
	}

	// Drop the levels of the directories that the walk has left.
	r.levels = r.levels[:strings.Count(name, "/")+1]
	parent := r.levels[len(r.levels)-1]
	base := d.Name()
	if d.IsDir() {
		base += "/"
	}
	if err := r.Budget.Match(parent.dir.Cost(base)); err != nil {
		return false, err
	}
	ignored := parent.dir.Get(base, Attribute).State == attributes.Set
	if ignored || !d.IsDir() {
		return ignored, nil
	}

	// The walk enters this directory next.
	file, size, err := r.load(files, path.Join(name, ".gitattributes"), parent.size)
	r.levels = append(r.levels, level{parent.dir.Enter(d.Name(), file), size})
	return false, err
}

// load parses an attributes file, unless it is absent or git would ignore it. above
// is the size of the files in the directories above. load returns that plus this
// file's size.
func (r *Rules) load(files fs.FS, name string, above int64) (*attributes.File, int64, error) {
	info, err := fs.Lstat(files, name)
	switch {
	case vfs.Absent(err), err == nil && info.IsDir():
		return nil, above, nil
	case err != nil:
		return nil, 0, err
	case !info.Mode().IsRegular() || info.Size() >= attributes.MaxFileSize:
		warning := attributes.Warning{File: name, Cause: "ignored: the file is a symbolic link, or too large for git"}
		return &attributes.File{Warnings: []attributes.Warning{warning}}, above, nil
	}
	size := above + info.Size()
	if err := cmp.Or(patterncost.CheckRules(size, r.MaxSize), r.Budget.Parse(info.Size())); err != nil {
		return nil, 0, fmt.Errorf("%s: %w", name, err)
	}
	data, err := fs.ReadFile(files, name)
	return attributes.Parse(name, data), size, err
}
