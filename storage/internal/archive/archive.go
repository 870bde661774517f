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

// each calls add for every member, directories before what is in them.
func (t *Tree) each(ctx context.Context, add func(member) error) error {
	return fs.WalkDir(t.Files, ".", func(path string, d fs.DirEntry, err error) error {
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			return err
		} else if dotgit.Is([]byte(d.Name())) || strings.Contains(`\`+d.Name()+`\`, `\..\`) {
			return fmt.Errorf("%q is not safe to unpack", path)
		}
		if ignored, err := t.Rules.ignore(t.Files, path, d); ignored && d.IsDir() {
			return fs.SkipDir
		} else if ignored || err != nil {
			return err
		}
		name := path
		if d.IsDir() {
			name += "/"
		}
		if path == "." {
			if name = ""; !strings.HasSuffix(t.Prefix, "/") {
				return nil
			}
		}
		return t.member(path, d, member{name: t.Prefix + name}, add)
	})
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
