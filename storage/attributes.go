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
	return r.attributesMatcher(ctx, rev, "", nil)
}

// routingAttributes returns the attributes that route a single write.
func (r *Repository) routingAttributes(ctx context.Context) (*attributes.Matcher, error) {
	return r.attributesMatcher(ctx, "", "HEAD", []string{route.Attribute})
}

// attributesMatcher returns a matcher for the files that attributesFS chooses. If
// only is not nil, the matcher knows just those attributes.
func (r *Repository) attributesMatcher(ctx context.Context, rev, bareRev string, only []string) (*attributes.Matcher, error) {
	opts, err := r.attributeOptions(ctx, only)
	if err != nil {
		return nil, err
	}
	files, err := r.attributesFS(ctx, rev, bareRev)
	return attributes.NewMatcher(files, opts), err
}

// attributesFS returns the files among which to look for .gitattributes. They are
// the first of these that there is: rev, the tree in attr.tree, the work tree, and
// bareRev. In that last case, a bare repository, git itself would read no files.
func (r *Repository) attributesFS(ctx context.Context, rev, bareRev string) (fs.FS, error) {
	c, err := r.Config(ctx)
	if err != nil {
		return nil, err
	}
	if rev != "" {
		return r.FS(ctx, rev)
	}
	if configured, ok := c.Get("attr.tree"); ok {
		return r.filesOrEmpty(ctx, configured)
	}
	if r.layout.WorkTree != "" {
		return os.DirFS(r.layout.WorkTree), nil
	}
	return r.filesOrEmpty(ctx, bareRev)
}

// filesOrEmpty returns the files of rev, or no files if rev names nothing.
func (r *Repository) filesOrEmpty(ctx context.Context, rev string) (fs.FS, error) {
	files, err := r.FS(ctx, rev)
	if errors.Is(err, ErrUnknownRevision) {
		return treefs.Empty(), nil
	}
	return files, err
}

// attributeOptions gathers what applies to the attributes of every tree:
// core.ignoreCase, info/attributes and the user's own attributes file.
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
	opts.IgnoreCase, err = c.Bool("core.ignoreCase", false)
	if err != nil {
		return nil, err
	}
	opts.Info, err = r.readAttributesFile(r.path("info", "attributes"))
	if err != nil {
		return nil, err
	}
	global, ok := c.Get("core.attributesFile")
	if !ok && r.opts.UserConfig {
		global = config.XDGFile("attributes")
	}
	home, _ := os.UserHomeDir()
	global, err = config.ExpandHome(global, home)
	if err != nil || global == "" {
		return opts, err
	}
	opts.Global, err = r.readAttributesFile(absolute(r.top(), global))
	return opts, err
}

// readAttributesFile parses the file at path. It returns nil if there is none.
func (r *Repository) readAttributesFile(path string) (*attributes.File, error) {
	data, err := vfs.ReadFile(r.fs, path)
	if vfs.Absent(err) {
		return nil, nil
	}
	return attributes.Parse(path, data), err
}
