package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// hasher is hash-object for one invocation.
type hasher struct {
	repo      *storage.Repository // Nil outside a repository.
	typ       object.Type
	write     bool
	literally bool
}

func (a *app) hashObjectCommand() *cobra.Command {
	var h hasher
	var typ, path string
	var stdin bool
	cmd := &cobra.Command{
		Use:   "hash-object [-w] [-t TYPE] [--path PATH] (FILE... | --stdin)",
		Short: "Compute an object's id, and perhaps store it",
		Long: `Compute an object's id, and with -w store it. A blob goes to the ODB that its
path's odb attribute names. No filter or line-ending conversion is applied.`,
		Example: "  gitkeel hash-object -w --path img/a.jpg --stdin < photo.jpg",
		RunE: func(cmd *cobra.Command, files []string) (err error) {
			ctx := cmd.Context()
			if h.typ, err = object.ParseType(typ); err != nil {
				return err
			}
			if !stdin && len(files) == 0 {
				return usageError(cmd, errors.New("give a file or --stdin"))
			}
			// Only -w needs a repository.
			h.repo, err = a.open(ctx)
			if err != nil && (h.write || !errors.Is(err, storage.ErrNotRepository)) {
				return err
			}
			if err == nil {
				defer func() { err = errors.Join(err, h.repo.Close()) }()
			}
			if stdin {
				files = append([]string{""}, files...)
			}
			for _, file := range files {
				id, err := h.hashFile(ctx, file, path)
				if err != nil {
					return err
				}
				fmt.Fprintln(a.out, id)
			}
			return nil
		},
	}
	f := cmd.Flags()
	f.BoolVarP(&h.write, "write", "w", false, "store the object")
	f.StringVarP(&typ, "type", "t", "blob", "the object's `TYPE`")
	f.StringVar(&path, "path", "", "route the blob as if it were at `PATH`")
	f.BoolVar(&stdin, "stdin", false, "read the content from standard input")
	f.BoolVar(&h.literally, "literally", false, "accept a malformed commit, tree or tag")
	return cmd
}

// hashFile hashes a file, or standard input if name is empty. Path is the value
// of --path.
func (h *hasher) hashFile(ctx context.Context, name, path string) (id object.ID, err error) {
	f := os.Stdin
	size := int64(-1) // Unknown.
	if name != "" {
		if f, err = os.Open(name); err != nil {
			return id, err
		}
		defer f.Close()
	}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		at, _ := f.Seek(0, io.SeekCurrent)
		size = info.Size() - at
	}
	content := interruptible(ctx, f)
	if h.typ != object.TypeBlob || size < 0 && !h.write {
		return h.hashInMemory(ctx, content)
	}
	if !h.write {
		sum := h.format().NewHasher(h.typ, size)
		if _, err := io.Copy(sum, content); err != nil {
			return id, err
		}
		return sum.Sum()
	}
	// A file from outside the work tree has no attributes.
	routed, err := treePath(h.repo, cmp.Or(path, name))
	if err != nil && path != "" {
		return id, err
	}
	if routed == "." {
		routed = ""
	}
	return h.repo.WriteBlob(ctx, routed, size, content)
}

func (h *hasher) format() object.Format {
	if h.repo == nil {
		return object.SHA1
	}
	return h.repo.Format()
}

// hashInMemory reads all of the content before it hashes any. A commit, tree or
// tag must be checked first, and a hash starts with the size, which a pipe does
// not tell.
func (h *hasher) hashInMemory(ctx context.Context, content io.Reader) (object.ID, error) {
	data, err := io.ReadAll(content)
	if err != nil {
		return object.ID{}, err
	}
	for _, p := range object.Check(h.format(), h.typ, data) {
		if p.Severity == object.Error && !h.literally {
			return object.ID{}, fmt.Errorf("malformed %s (--literally accepts it): %s", h.typ, p)
		}
	}
	if h.write {
		return h.repo.Write(ctx, h.typ, int64(len(data)), bytes.NewReader(data))
	}
	return h.format().Hash(h.typ, data)
}
