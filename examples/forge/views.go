package main

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

const (
	logPage = 30        // Commits.
	maxText = 512 << 10 // A longer file is only offered for download.
)

var imageTypes = map[string]string{".gif": "image/gif", ".jpeg": "image/jpeg", ".jpg": "image/jpeg", ".png": "image/png", ".svg": "image/svg+xml", ".webp": "image/webp"}

func imageType(name string) string { return imageTypes[strings.ToLower(path.Ext(name))] }

// entry is a row of a list: a repository, a directory or a file.
type entry struct {
	Name, Kind string
	Size       int64
	External   bool
	Last       storage.LogEntry
}

type file struct {
	entry
	Image bool
	Lines []string // Nil unless it is text.
}

func (p *page) index() error {
	dirs, err := os.ReadDir(p.repos.dir)
	if err != nil {
		return err
	}
	for _, dir := range dirs {
		one := page{r: p.r, repos: p.repos, Name: strings.TrimSuffix(dir.Name(), ".git")}
		err := one.open()
		if errors.Is(err, storage.ErrNotRepository) {
			continue
		}
		if err != nil {
			return err
		}
		p.Entries = append(p.Entries, entry{Name: one.Name, Last: one.Tip})
	}
	return p.render(http.StatusOK, "index")
}

// browse renders a page that has the menu of branches and tags.
func (p *page) browse(view string) error {
	for ref, err := range p.repo.UsableRefs(p.r.Context(), "refs/") {
		if err != nil {
			return err
		}
		if label := refLabel(ref.Name); label != ref.Name {
			p.Refs = append(p.Refs, link{label, p.URLAt(ref.Name, view, p.Path)})
		}
	}
	return p.render(http.StatusOK, view)
}

func (p *page) tree() error {
	files, err := p.repo.FS(p.r.Context(), p.Tip.ID.String())
	if err != nil {
		return err
	}
	info, err := fs.Lstat(files, cmp.Or(p.Path, "."))
	if err != nil {
		return err
	}
	e := info.Sys().(object.TreeEntry)
	if e.Mode == object.ModeSubmodule {
		return fs.ErrNotExist
	}
	if info.IsDir() {
		err = p.list(e.ID)
	} else {
		err = p.preview(e)
	}
	if err != nil {
		return err
	}
	return p.browse("tree")
}

// list fills in a directory's entries, and its README.
func (p *page) list(id object.ID) error {
	ctx := p.r.Context()
	tree, err := p.repo.ReadTree(ctx, id)
	if err != nil {
		return err
	}
	last, err := p.repo.LastCommits(ctx, p.Tip.ID, p.Path)
	if err != nil {
		return err
	}
	for _, e := range tree.Entries {
		row, err := p.describe(e)
		if err != nil {
			return err
		}
		row.Last.ID = last[e.Name]
		if row.Last.Commit, err = p.repo.ReadCommit(ctx, row.Last.ID); err != nil {
			return err
		}
		if row.Kind == "blob" && strings.EqualFold(strings.TrimSuffix(e.Name, ".md"), "readme") {
			if err := p.preview(e); err != nil {
				return err
			}
		}
		p.Entries = append(p.Entries, row)
	}
	slices.SortStableFunc(p.Entries, func(a, b entry) int { return strings.Compare(b.Kind, a.Kind) }) // Trees first.
	return nil
}

// describe returns the row for a tree entry, without downloading anything. A blob
// that is not stored locally is marked as external.
func (p *page) describe(e object.TreeEntry) (entry, error) {
	row := entry{Name: e.Name, Kind: e.Mode.Type().String()}
	if e.Mode.Type() != object.TypeBlob {
		return row, nil
	}
	info, err := p.repo.StatLocal(p.r.Context(), e.ID)
	if errors.Is(err, object.ErrNotFound) {
		row.External = true
		info, err = p.repo.Stat(p.r.Context(), e.ID)
	}
	row.Size = info.Size
	return row, err
}

// preview fills in a file, with its lines if it is text of a size to show.
func (p *page) preview(e object.TreeEntry) error {
	row, err := p.describe(e)
	if err != nil {
		return err
	}
	p.File = &file{entry: row, Image: imageType(e.Name) != ""}
	if p.File.Image || row.Size > maxText {
		return nil
	}
	blob, err := p.repo.Read(p.r.Context(), e.ID)
	if err != nil {
		return err
	}
	defer blob.Close()
	text, err := io.ReadAll(blob)
	if !bytes.Contains(text, []byte{0}) {
		p.File.Lines = strings.Split(strings.TrimSuffix(string(text), "\n"), "\n")
	}
	return err
}

// raw serves a file as an image or as plain text, in a sandbox: an SVG may hold scripts.
func (p *page) raw() error {
	files, err := p.repo.FS(p.r.Context(), p.Tip.ID.String())
	if err != nil {
		return err
	}
	f, err := files.Open(p.Path)
	if err != nil {
		return err
	}
	defer f.Close()
	content, ok := f.(io.ReadSeeker)
	if !ok {
		return fs.ErrNotExist // A directory.
	}
	p.w.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'; style-src 'unsafe-inline'")
	p.w.Header().Set("Content-Type", cmp.Or(imageType(p.Path), "text/plain; charset=utf-8"))
	http.ServeContent(p.w, p.r, "", time.Time{}, content)
	return nil
}

func (p *page) log() error {
	skip, _ := strconv.Atoi(p.r.FormValue("skip"))
	opts := &storage.LogOptions{From: []object.ID{p.Tip.ID}, Paths: []string{p.Path}, Skip: max(skip, 0), Limit: logPage + 1}
	for commit, err := range p.repo.Log(p.r.Context(), opts) {
		if err != nil {
			return err
		}
		if len(p.Log) < logPage {
			p.Log = append(p.Log, commit)
		} else {
			p.Older = "?" + url.Values{"rev": {p.Rev}, "skip": {strconv.Itoa(opts.Skip + logPage)}}.Encode()
		}
	}
	return p.browse("log")
}

func (p *page) commit() (err error) {
	var parent object.ID
	if len(p.Tip.Parents) > 0 {
		parent = p.Tip.Parents[0]
	}
	if p.Changes, err = p.repo.Diff(p.r.Context(), parent, p.Tip.ID, nil); err != nil {
		return err
	}
	return p.render(http.StatusOK, "commit")
}

func (p *page) archive() error {
	name, format := p.Name+"-"+p.Tip.ID.String()[:7], p.r.FormValue("format")
	if format != "zip" {
		format = "tar.gz"
	}
	p.w.Header().Set("Content-Type", "application/octet-stream")
	p.w.Header().Set("Content-Disposition", "attachment; filename="+name+"."+format)
	if err := p.repo.Archive(p.r.Context(), p.w, p.Tip.ID.String(), &storage.ArchiveOptions{Format: format, Prefix: name + "/"}); err != nil {
		slog.Error("archive failed", "url", p.r.URL, "error", err)
		panic(http.ErrAbortHandler) // The status has been sent, so break the download.
	}
	return nil
}
