package main

import (
	"bufio"
	"context"
	"math"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) bundleCommand() *cobra.Command {
	create := &cobra.Command{
		Use:   "create FILE REV...|--all",
		Short: "Write refs and their objects to a file that git can clone and fetch from",
		Long: "Write refs and their objects to a file that git can clone and fetch from.\n\n" +
			"FILE may be - for standard output. A REV is a ref, ^REV for history that the\n" +
			"reader has already, A..B, --branches, --tags or --all.",
		Example: "  gitkeel bundle create app.bundle --all\n  gitkeel bundle create week.bundle v1.0..main",
		Args:    between(2, math.MaxInt),
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, args []string) error {
			if args[0] == "-" {
				return repo.CreateBundle(ctx, a.out, args[1:]...)
			}
			return writeBundle(ctx, repo, args[0], args[1:])
		}),
	}
	create.Flags().SetInterspersed(false) // What follows FILE are revisions, --all too.
	cmd := &cobra.Command{Use: "bundle COMMAND", Short: "Work with bundles", RunE: needCommand}
	cmd.AddCommand(create)
	return cmd
}

// writeBundle writes to a temporary file and renames it, so that a failure
// leaves an existing file as it was.
func writeBundle(ctx context.Context, repo *storage.Repository, name string, revs []string) error {
	fsys := vfs.OS{}
	f, err := vfs.CreateTemp(fsys, filepath.Dir(name), "tmp_bundle_", 0o666)
	if err != nil {
		return err
	}
	w := bufio.NewWriterSize(f, 256<<10)
	if err = repo.CreateBundle(ctx, w, revs...); err == nil {
		err = w.Flush()
	}
	if err != nil {
		vfs.Discard(fsys, f)
		return err
	}
	return vfs.Commit(fsys, f, name)
}
