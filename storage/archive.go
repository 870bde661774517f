package storage

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/tree/archive"
)

const defaultMaxArchivePaths = 10_000_000

// ArchiveOptions adjust [Repository.Archive].
type ArchiveOptions struct {
	Format string // "tar", the default, "tar.gz" or "zip".
	Prefix string // Goes before every name; usually a directory and a slash.

	// MaxPaths fails the call, before it writes, if the tree has more files and
	// directories. The default is ten million.
	MaxPaths int
}

// Archive writes the files of the commit or tree that rev names, as "git
// archive" does, except that content is never converted. It honours the
// export-ignore attribute. After an error, what was written is no valid archive.
func (r *Repository) Archive(ctx context.Context, w io.Writer, rev string, opts *ArchiveOptions) error {
	o := cmp.Or(opts, &ArchiveOptions{})
	id, err := r.Resolve(ctx, rev)
	if err != nil {
		return err
	}
	tree := archive.Tree{Prefix: o.Prefix}
	peeled, err := r.Peel(ctx, id)
	if err != nil {
		return err
	}
	if peeled.Type == object.TypeCommit {
		tree.Comment = peeled.ID.String()
	}
	depth, err := r.maxTreeDepth(ctx)
	if err != nil {
		return err
	}
	files, err := r.treeFS(ctx, id.String(), time.Now())
	if err != nil {
		return err
	}
	maxPaths := cmp.Or(unlimitedIfNegative(int64(o.MaxPaths)), defaultMaxArchivePaths)
	if err := files.CheckSize(maxPaths, depth); err != nil {
		return err
	}
	tree.Files = files
	tree.Rules = archive.Rules{Budget: r.opts.Limits.patternBudget(), MaxSize: r.opts.Limits.attributesSize()}
	tree.Rules.Options, err = r.attributeOptions(ctx, []string{archive.Attribute})
	if err != nil {
		return err
	}
	switch o.Format {
	case "", "tar":
		return tree.Tar(ctx, w)
	case "zip":
		return tree.Zip(ctx, w)
	case "tar.gz":
		z := gzip.NewWriter(w)
		if err := tree.Tar(ctx, z); err != nil {
			return err
		}
		return z.Close()
	}
	return fmt.Errorf("unknown archive format %q: want tar, tar.gz or zip", o.Format)
}
