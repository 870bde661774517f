package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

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
			format, err := object.ParseFormat(formatName)
			if formatName == "" {
				var repo *storage.Repository
				if repo, err = a.open(cmd.Context()); err == nil {
					format, err = repo.Format(), repo.Close()
				} else if errors.Is(err, storage.ErrNotRepository) {
					err = nil
				}
			}
			if err != nil {
				return err
			}
			checksum, err := pack.IndexFile(cmd.Context(), args[0], index, format, nil)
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
