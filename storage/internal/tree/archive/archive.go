// Package archive writes a tree's files as tar or zip, as "git archive" does.
package archive

import (
	"archive/tar"
	"archive/zip"
	"context"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/klauspost/compress/flate"

	"github.com/gitkeel/gitkeel/internal/dotgit"
	"github.com/gitkeel/gitkeel/object"
)

// Tree is what goes into an archive.
type Tree struct {
	Files   fs.FS
	Rules   Rules
	Prefix  string
	Comment string // The commit's id, if there is one.
}

// member is one entry of an archive. Only a regular file has content.
type member struct {
	name    string
	info    fs.FileInfo
	link    string
	content io.Reader
}

// each calls add for every member, directories before what is in them. As in
// git, a directory waits for a file or submodule below it, even an ignored one.
func (t *Tree) each(ctx context.Context, add func(member) error) error {
	var waiting []member
	return fs.WalkDir(t.Files, ".", func(path string, d fs.DirEntry, err error) error {
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			return err
		} else if dotgit.Is([]byte(d.Name())) || strings.Contains(`\`+d.Name()+`\`, `\..\`) {
			return fmt.Errorf("%q is not safe to unpack", path)
		}
		ignored, err := t.Rules.ignore(t.Files, path, d)
		if err != nil || path == "." && !strings.HasSuffix(t.Prefix, "/") {
			return err
		}
		m := member{name: t.Prefix + path}
		if path == "." {
			return t.member(path, d, member{name: t.Prefix}, add)
		} else if d.IsDir() {
			m.name += "/"
		}
		for len(waiting) > 0 && !strings.HasPrefix(m.name, waiting[len(waiting)-1].name) {
			waiting = waiting[:len(waiting)-1]
		}
		if m.info = subtree(d); m.info != nil && ignored {
			return fs.SkipDir
		} else if m.info != nil {
			waiting = append(waiting, m)
			return nil
		}
		for ; len(waiting) > 0; waiting = waiting[1:] {
			if err := add(waiting[0]); err != nil {
				return err
			}
		}
		if ignored {
			return nil
		}
		return t.member(path, d, m, add)
	})
}

// subtree describes a directory that is no submodule, and is otherwise nil.
func subtree(d fs.DirEntry) fs.FileInfo {
	if !d.IsDir() {
		return nil
	}
	info, err := d.Info()
	if err != nil {
		return nil // Adding it as a member will tell.
	} else if e, ok := info.Sys().(object.TreeEntry); ok && e.Mode == object.ModeSubmodule {
		return nil
	}
	return info
}

func (t *Tree) member(path string, d fs.DirEntry, m member, add func(member) error) (err error) {
	if d.Type().IsRegular() {
		f, err := t.Files.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		if m.info, err = f.Stat(); err != nil {
			return err
		}
		m.content = f
		return add(m)
	}
	if m.info, err = d.Info(); err == nil && !d.IsDir() {
		m.link, err = fs.ReadLink(t.Files, path)
	}
	if err != nil {
		return err
	}
	return add(m)
}

// Tar writes a tar archive. Its first entry holds the comment, where
// "git get-tar-commit-id" finds it.
func (t *Tree) Tar(ctx context.Context, out io.Writer) error {
	w := tar.NewWriter(out)
	if t.Comment != "" {
		err := w.WriteHeader(&tar.Header{Typeflag: tar.TypeXGlobalHeader, Name: "pax_global_header", PAXRecords: map[string]string{"comment": t.Comment}})
		if err != nil {
			return err
		}
	}
	buf := make([]byte, 32<<10)
	err := t.each(ctx, func(m member) error {
		h := &tar.Header{Name: m.name, Mode: int64(m.info.Mode().Perm() | 0o020), ModTime: m.info.ModTime(), Uname: "root", Gname: "root"}
		switch {
		case m.content != nil:
			h.Typeflag, h.Size = tar.TypeReg, m.info.Size()
		case m.info.IsDir():
			h.Typeflag = tar.TypeDir
		default:
			h.Typeflag, h.Linkname = tar.TypeSymlink, m.link
		}
		err := w.WriteHeader(h)
		if err == nil && m.content != nil {
			_, err = io.CopyBuffer(w, m.content, buf)
		}
		return err
	})
	if err != nil {
		return err // Without its end, so that it does not pass for whole.
	}
	return w.Close()
}

// Zip writes a zip archive.
func (t *Tree) Zip(ctx context.Context, out io.Writer) error {
	w, buf := zip.NewWriter(out), make([]byte, 32<<10)
	deflater, err := flate.NewWriter(nil, flate.DefaultCompression)
	if err != nil {
		return err
	}
	w.RegisterCompressor(zip.Deflate, func(to io.Writer) (io.WriteCloser, error) {
		deflater.Reset(to)
		return deflater, nil
	})
	err = t.each(ctx, func(m member) error {
		h := &zip.FileHeader{Name: m.name, Modified: m.info.ModTime(), Method: zip.Deflate}
		if h.SetMode(m.info.Mode()); m.content == nil {
			h.Method, m.content = zip.Store, strings.NewReader(m.link)
		}
		to, err := w.CreateHeader(h)
		if err == nil {
			_, err = io.CopyBuffer(to, m.content, buf)
		}
		return err
	})
	if err == nil {
		err = w.SetComment(t.Comment)
	}
	if err != nil {
		return err
	}
	return w.Close()
}
