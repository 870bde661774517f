package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) blobPackCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "blob-pack BLOB",
		Short: "Write the pack that uploadpack.blobPackfileUri expects for a blob",
		Example: "  gitkeel blob-pack main:intro.mp4 >intro.pack\n" +
			"  git config --add uploadpack.blobPackfileUri \"$(git rev-parse main:intro.mp4) https://cdn.example.com/intro.pack\"",
		Args: between(1, 1),
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, args []string) error {
			id, err := repo.Resolve(ctx, args[0])
			if err != nil {
				return err
			}
			blob, err := repo.Read(ctx, id)
			if err != nil {
				return err
			}
			defer blob.Close()
			if blob.Type != object.TypeBlob {
				return fmt.Errorf("%s is a %s, not a blob", args[0], blob.Type)
			}
			_, err = pack.WriteSingle(a.out, repo.Format(), blob.Info, blob)
			return err
		}),
	}
}
