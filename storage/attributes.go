package storage

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage/internal/odb/route"
	"github.com/gitkeel/gitkeel/storage/internal/tree/treefs"
)

// Attributes returns the attributes of the commit or tree that rev names, along
// with info/attributes and core.attributesFile. An empty rev means what git
// would use: the tree in attr.tree if that is set, or else the work tree.
func (r *Repository) Attributes(ctx context.Context, rev string) (*attributes.Matcher, error) {
	return r.matcher(ctx, rev, "", nil)
}

// routingAttributes returns the attributes that route a single write.
func (r *Repository) routingAttributes(ctx context.Context) (*attributes.Matcher, error) {
	return r.matcher(ctx, "", "HEAD", []string{route.Attribute})
}

func (r *Repository) matcher(ctx context.Context, rev, ifBare string, only []string) (*attributes.Matcher, error) {
	opts, err := r.attributeOptions(ctx, only)
	if err != nil {
		return nil, err
	}
	files, err := r.attributesFS(ctx, rev, ifBare)
	return attributes.NewMatcher(files, opts), err
}

// attributesFS uses ifBare for an empty rev where git would read no files at all.
func (r *Repository) attributesFS(ctx context.Context, rev, ifBare string) (files fs.FS, err error) {
	c, err := r.Config(ctx)
	if err != nil {
		return nil, err
	}
	if implied, ok := c.Get("attr.tree"); rev != "" {
		files, err = r.FS(ctx, rev)
	} else if !ok && r.layout.WorkTree != "" {
		files = os.DirFS(r.layout.WorkTree)
	} else {
		if !ok {
			implied = ifBare
		}
		if files, err = r.FS(ctx, implied); errors.Is(err, ErrUnknownRevision) {
			files, err = treefs.Empty(), nil
		}
	}
	return files, err
}

func (r *Repository) attributeOptions(ctx context.Context, only []string) (*attributes.Options, error) {
	c, err := r.Config(ctx)
	if err != nil {
		return nil, err
	}
	var warned sync.Map // A walk of history meets the same file in every commit.
	opts := &attributes.Options{Only: only, Warn: func(w attributes.Warning) {
		if _, again := warned.LoadOrStore(w, true); !again {
			r.opts.Logger.WarnContext(ctx, w.String())
		}
	}}
	if opts.IgnoreCase, err = c.Bool("core.ignoreCase", false); err != nil {
		return nil, err
	}
	if opts.Info, err = r.attributesFile(r.path("info", "attributes")); err != nil {
		return nil, err
	}
	global, ok := c.Get("core.attributesFile")
	if !ok && r.opts.UserConfig {
		global = config.XDGFile("attributes")
	}
	home, _ := os.UserHomeDir()
	if global, err = config.ExpandHome(global, home); err != nil || global == "" {
		return opts, err
	}
	opts.Global, err = r.attributesFile(absolute(r.top(), global))
	return opts, err
}

func (r *Repository) attributesFile(path string) (*attributes.File, error) {
	data, err := vfs.ReadFile(r.fs, path)
	if vfs.Absent(err) {
		return nil, nil
	}
	return attributes.Parse(path, data), err
}
