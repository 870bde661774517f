// Package archive writes a tree's files as tar or zip, as "git archive" does.
//
// The tree is given as an fs.FS. One walk of it (members.go) yields the archive's
// members for both formats. It leaves out the paths that have the attribute
// export-ignore, which it reads from the tree's own .gitattributes files as it
// descends (rules.go).
package archive

import (
	"archive/tar"
	"archive/zip"
	"context"
	"io"
	"io/fs"
	"strings"

	"github.com/klauspost/compress/flate"
)

// Tree is what goes into an archive.
type Tree struct {
	Files   fs.FS
	Rules   Rules
	Prefix  string
	Comment string // The commit's id, if there is one.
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
	err := t.eachMember(ctx, func(m member) error {
		h := &tar.Header{Name: m.name, Mode: int64(m.info.Mode().Perm() | 0o020), ModTime: m.info.ModTime(), Uname: "root", Gname: "root"}
		switch {
		case m.content != nil:
			h.Typeflag, h.Size = tar.TypeReg, m.info.Size()
		case m.info.IsDir():
			h.Typeflag = tar.TypeDir
		default:
			h.Typeflag, h.Linkname = tar.TypeSymlink, m.link
		}
		if err := w.WriteHeader(h); err != nil {
			return err
		}
		if m.content == nil {
			return nil
		}
		_, err := io.CopyBuffer(w, m.content, buf)
		return err
	})
	if err != nil {
		return err // The archive gets no end marker, so that it does not pass for whole.
	}
	return w.Close()
}

// Zip writes a zip archive.
func (t *Tree) Zip(ctx context.Context, out io.Writer) error {
	w := zip.NewWriter(out)
	buf := make([]byte, 32<<10)

	// All members share one compressor.
	deflater, err := flate.NewWriter(nil, flate.DefaultCompression)
	if err != nil {
		return err
	}
	w.RegisterCompressor(zip.Deflate, func(to io.Writer) (io.WriteCloser, error) {
		deflater.Reset(to)
		return deflater, nil
	})
	err = t.eachMember(ctx, func(m member) error {
		h := &zip.FileHeader{Name: m.name, Modified: m.info.ModTime(), Method: zip.Deflate}
		h.SetMode(m.info.Mode())
		if m.content == nil { // A link's content is its target, and a directory has none.
			h.Method = zip.Store
			m.content = strings.NewReader(m.link)
		}
		to, err := w.CreateHeader(h)
		if err != nil {
			return err
		}
		_, err = io.CopyBuffer(to, m.content, buf)
		return err
	})
	if err != nil {
		return err
	}
	if err := w.SetComment(t.Comment); err != nil {
		return err
	}
	return w.Close()
}
