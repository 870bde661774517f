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
	MaxSize int64 // Of the files along one path.

	levels []level // From the top to where the walk is.
}

type level struct {
	dir  *attributes.Dir
	size int64 // Of its file and those above.
}

// ignore reports whether a path is left out. It must be asked about every path
// of a depth-first walk, from "." on.
func (r *Rules) ignore(files fs.FS, name string, d fs.DirEntry) (bool, error) {
	var parent level
	if name != "." {
		r.levels = r.levels[:strings.Count(name, "/")+1]
		parent = r.levels[len(r.levels)-1]
		base := d.Name()
		if d.IsDir() {
			base += "/"
		}
		if err := r.Budget.Match(parent.dir.Cost(base)); err != nil {
			return false, err
		} else if ignored := parent.dir.Get(base, Attribute).State == attributes.Set; ignored || !d.IsDir() {
			return ignored, nil
		}
	}
	file, size, err := r.load(files, path.Join(name, ".gitattributes"), parent.size)
	if name == "." {
		r.levels = []level{{attributes.New(file, r.Options), size}}
	} else {
		r.levels = append(r.levels, level{parent.dir.Enter(d.Name(), file), size})
	}
	return false, err
}

// load parses a file, if git would, and adds its size to that of those above.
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
