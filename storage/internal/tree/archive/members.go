package archive

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/gitkeel/gitkeel/internal/dotgit"
	"github.com/gitkeel/gitkeel/object"
)

// member is one entry of an archive.
type member struct {
	name    string
	info    fs.FileInfo
	link    string    // The target of a symbolic link.
	content io.Reader // Set only for a regular file.
}

// eachMember calls add for every member, directories before what is in them.
//
// As in git, a directory is held back until the walk meets a file or a submodule
// below it, even an ignored one. A directory without any is left out.
func (t *Tree) eachMember(ctx context.Context, add func(member) error) error {
	var heldBack []member // Directories above the present path, outermost first.
	return fs.WalkDir(t.Files, ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if unsafeName(d.Name()) {
			return fmt.Errorf("%q is not safe to unpack", path)
		}
		ignored, err := t.Rules.ignore(t.Files, path, d)
		if err != nil {
			return err
		}
		if path == "." {
			// The top is a member only if the prefix names a directory.
			if !strings.HasSuffix(t.Prefix, "/") {
				return nil
			}
			return t.addMember(path, d, t.Prefix, add)
		}
		name := t.Prefix + path
		if d.IsDir() {
			name += "/"
		}

		// Forget the directories that the walk has left without meeting a file.
		for len(heldBack) > 0 && !strings.HasPrefix(name, heldBack[len(heldBack)-1].name) {
			heldBack = heldBack[:len(heldBack)-1]
		}
		if info := subtreeInfo(d); info != nil {
			if ignored {
				return fs.SkipDir
			}
			heldBack = append(heldBack, member{name: name, info: info})
			return nil
		}

		for _, dir := range heldBack {
			if err := add(dir); err != nil {
				return err
			}
		}
		heldBack = heldBack[:0]
		if ignored {
			return nil
		}
		return t.addMember(path, d, name, add)
	})
}

// unsafeName reports whether unpacking a name could write into a repository's own
// directory or, on Windows, above the archive's.
func unsafeName(name string) bool {
	return dotgit.Is([]byte(name)) || strings.Contains(`\`+name+`\`, `\..\`)
}

// subtreeInfo describes a directory. It returns nil for a submodule, and for
// anything that is no directory.
func subtreeInfo(d fs.DirEntry) fs.FileInfo {
	if !d.IsDir() {
		return nil
	}
	info, err := d.Info()
	if err != nil {
		return nil // addMember meets the error again, and reports it.
	}
	if e, ok := info.Sys().(object.TreeEntry); ok && e.Mode == object.ModeSubmodule {
		return nil
	}
	return info
}

// addMember calls add for the entry at a path, under the given name.
func (t *Tree) addMember(path string, d fs.DirEntry, name string, add func(member) error) error {
	if d.Type().IsRegular() {
		return t.addFile(path, name, add)
	}
	info, err := d.Info()
	if err != nil {
		return err
	}
	m := member{name: name, info: info}
	if !d.IsDir() {
		m.link, err = fs.ReadLink(t.Files, path)
		if err != nil {
			return err
		}
	}
	return add(m)
}

func (t *Tree) addFile(path, name string, add func(member) error) error {
	f, err := t.Files.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	return add(member{name: name, info: info, content: f})
}
