package store

import (
	"context"
	"errors"
	"path"
	"slices"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/internal/s3client"
)

// packParts are the extensions of the files without which a pack cannot be used.
// Bitmaps and graphs only make reading faster.
var packParts = []string{".pack", ".idx", ".rev", ".mtimes"}

func isPack(name string) bool { return path.Ext(name) == ".pack" }

// lostFileError means that S3 answers, but lacks the key of a listed file or has
// it with another size.
type lostFileError struct {
	file  *file
	cause error
}

func (e *lostFileError) Error() string { return e.cause.Error() }
func (e *lostFileError) Unwrap() error { return e.cause }

// confirmPacks asks S3 whether it has the packs among some files, with their
// indexes, at the right sizes. If it lacks one, the error is a *lostFileError.
// Other errors are the client's own.
func (s *Store) confirmPacks(ctx context.Context, files []*file) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, f := range files {
		if f.key == "" || !slices.Contains(packParts, path.Ext(f.Name)) {
			continue
		}
		group.Go(func() error {
			err := s.bucket.Confirm(ctx, s.bucket.Prefix+f.key, f.Size)
			if errors.Is(err, s3client.ErrNotStored) {
				return &lostFileError{f, err}
			}
			return err
		})
	}
	return group.Wait()
}

// selectFiles runs a query for the name, size and key of some files.
func (s *Store) selectFiles(ctx context.Context, sql string, args ...any) ([]*file, error) {
	var files []*file
	scan := func(row pgx.Row) error {
		f := new(file)
		files = append(files, f)
		return db.Into(&f.Name, &f.Size, &f.key)(row)
	}
	if err := s.db.Do(ctx, scan, sql, args...); err != nil {
		return nil, err
	}
	return files, nil
}
