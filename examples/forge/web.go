package main

import (
	"bytes"
	"cmp"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

//go:embed pages.html style.css
var assets embed.FS

var templates = template.Must(template.New("").Funcs(template.FuncMap{
	"join":    path.Join,
	"size":    size,
	"subject": func(message string) string { first, _, _ := strings.Cut(message, "\n"); return first },
	"body":    func(message string) string { _, rest, _ := strings.Cut(message, "\n"); return strings.Trim(rest, "\n") },
	"short":   func(id object.ID) string { return id.String()[:7] },
}).ParseFS(assets, "pages.html"))

func newPages(repos *store) http.Handler {
	mux := http.NewServeMux()
	for pattern, show := range map[string]func(*page) error{
		"/{$}":                   (*page).index,
		"/{repo}":                (*page).tree,
		"/{repo}/tree/{path...}": (*page).tree,
		"/{repo}/raw/{path...}":  (*page).raw,
		"/{repo}/log/{path...}":  (*page).log,
		"/{repo}/commit/{$}":     (*page).commit,
		"/{repo}/archive/{$}":    (*page).archive,
	} {
		mux.HandleFunc("GET "+pattern, func(w http.ResponseWriter, r *http.Request) {
			// html/template escapes what comes from a repository. As a second defence, forbid all scripts.
			w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'")
			w.Header().Set("X-Content-Type-Options", "nosniff")
			p := &page{w: w, r: r, repos: repos, Host: r.Host, Rev: r.FormValue("rev"),
				Name: strings.TrimSuffix(r.PathValue("repo"), ".git"), Path: strings.TrimSuffix(r.PathValue("path"), "/")}
			if err := p.serve(show); err != nil {
				p.fail(err)
			}
		})
	}
	mux.Handle("GET /style.css", http.FileServerFS(assets))
	return mux
}

// page is one request, and what the templates see.
type page struct {
	w     http.ResponseWriter
	r     *http.Request
	repos *store
	repo  *storage.Repository

	Host, Name, Rev, Path string
	Tip                   storage.LogEntry // What Rev names. Zero in an empty repository.
	Branch                string           // The short name of Rev, or of HEAD's branch.
	Refs                  []link
	Entries               []entry
	File                  *file
	Log                   []storage.LogEntry
	Changes               []storage.FileDiff
	Older, Problem        string
}

type link struct{ Text, URL string }

func (p *page) serve(show func(*page) error) error {
	if p.r.URL.Path == "/" { // The index belongs to no repository.
		return show(p)
	}
	if err := p.open(); err != nil {
		return err
	}
	if p.Tip.Commit == nil {
		return p.render(http.StatusOK, "empty")
	}
	return show(p)
}

// open finds the repository and the commit that the address names.
func (p *page) open() (err error) {
	ctx := p.r.Context()
	if p.repo, err = p.repos.get(ctx, p.Name+".git"); err != nil {
		return err
	}
	head, err := p.repo.Ref(ctx, "HEAD")
	p.Branch = refLabel(cmp.Or(p.Rev, head.Target))
	if err != nil {
		return err
	}
	if p.Rev == "" && head.ID.IsZero() { // The repository is empty.
		return nil
	}
	id, err := p.repo.Resolve(ctx, cmp.Or(p.Rev, "HEAD"))
	if err != nil {
		return err
	}
	info, err := p.repo.Peel(ctx, id)
	if err != nil {
		return err
	}
	if info.Type != object.TypeCommit {
		return fs.ErrNotExist
	}
	p.Tip.ID = info.ID
	p.Tip.Commit, err = p.repo.ReadCommit(ctx, info.ID)
	return err
}

func (p *page) render(status int, name string) error {
	var html bytes.Buffer
	if err := templates.ExecuteTemplate(&html, name, p); err != nil {
		return err
	}
	p.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	p.w.WriteHeader(status)
	_, _ = html.WriteTo(p.w) // It fails only if the reader has gone.
	return nil
}

func (p *page) fail(err error) {
	status := http.StatusInternalServerError
	for _, absent := range []error{fs.ErrNotExist, fs.ErrInvalid, object.ErrNotFound, storage.ErrNotRepository, storage.ErrUnknownRevision, storage.ErrAmbiguousRevision} {
		if errors.Is(err, absent) {
			status = http.StatusNotFound
		}
	}
	if status != http.StatusNotFound {
		slog.Error("page failed", "url", p.r.URL, "error", err)
	}
	p.Problem = http.StatusText(status)
	_ = p.render(status, "problem")
}

// URL returns the address of a view of a path, at this page's revision.
func (p *page) URL(view, name string) string { return p.URLAt(p.Rev, view, name) }

// URLAt is URL for another revision.
func (p *page) URLAt(rev, view, name string) string {
	u := url.URL{Path: "/" + p.Name + "/" + view + "/" + name}
	if rev != "" {
		u.RawQuery = url.Values{"rev": {rev}}.Encode()
	}
	return u.String()
}

// Crumbs returns a link to each directory on the way to Path, and to Path.
func (p *page) Crumbs() (crumbs []link) {
	way := ""
	for name := range strings.FieldsFuncSeq(p.Path, func(c rune) bool { return c == '/' }) {
		way = path.Join(way, name)
		crumbs = append(crumbs, link{name, p.URL("tree", way)})
	}
	return crumbs
}

func refLabel(name string) string {
	return strings.TrimPrefix(strings.TrimPrefix(name, "refs/heads/"), "refs/tags/")
}

func size(n int64) string {
	if n >= 1<<20 {
		return fmt.Sprintf("%.1f MiB", float64(n)/(1<<20))
	}
	if n >= 1<<10 {
		return fmt.Sprintf("%.1f KiB", float64(n)/(1<<10))
	}
	return fmt.Sprint(n, " B")
}
