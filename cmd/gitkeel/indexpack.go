package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) indexPackCommand() *cobra.Command {
	var index, formatName string
	cmd := &cobra.Command{
		Use:     "index-pack [-o IDX] PACK",
		Short:   "Check a pack and write its index",
		Example: "  gitkeel index-pack objects/pack/pack-1234.pack",
		Args:    between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if index == "" {
				base, ok := strings.CutSuffix(args[0], ".pack")
				if !ok {
					return fmt.Errorf("%s does not end in .pack: name the index with -o", args[0])
				}
				index = base + ".idx"
			}
			fsys, format, err := a.surroundings(cmd.Context())
			if formatName != "" { // Then a repository that does not open is no obstacle.
				format, err = object.ParseFormat(formatName)
			}
			if err != nil {
				return err
			}
			checksum, err := pack.IndexFile(cmd.Context(), args[0], index, format, vfs.On(fsys, &pack.IndexOptions{}))
			if err == nil {
				fmt.Fprintln(a.out, checksum)
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&index, "output", "o", "", "write the index to `IDX` instead of beside the pack")
	cmd.Flags().StringVar(&formatName, "object-format", "", "sha1 or sha256 (default: the repository's, or sha1 outside one)")
	return cmd
}

// surroundings returns the format of the repository that the command runs in, if
// there is one, and a file system that shares new files as that does.
func (a *app) surroundings(ctx context.Context) (vfs.FS, object.Format, error) {
	repo, err := a.open(ctx)
	if errors.Is(err, storage.ErrNotRepository) {
		return vfs.OS{}, object.SHA1, nil
	} else if err != nil {
		return vfs.OS{}, 0, err
	}
	defer repo.Close()
	c, err := repo.Config(ctx)
	if err != nil {
		return vfs.OS{}, 0, err
	}
	sharing, err := config.Sharing(c)
	return vfs.Share(vfs.OS{}, sharing), repo.Format(), err
}
