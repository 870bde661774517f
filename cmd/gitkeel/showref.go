package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) showRefCommand() *cobra.Command {
	var dereference bool
	cmd := &cobra.Command{
		Use:     "show-ref [-d] [PATTERN...]",
		Short:   "List refs, or those whose names end in a pattern",
		Example: "  gitkeel show-ref -d",
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, patterns []string) error {
			var status error = exitStatus(1)
			for ref, err := range repo.UsableRefs(ctx, "") {
				if err != nil {
					return err
				}
				matches := func(p string) bool { return ref.Name == p || strings.HasSuffix(ref.Name, "/"+p) }
				if len(patterns) > 0 && !slices.ContainsFunc(patterns, matches) {
					continue
				}
				status = nil
				fmt.Fprintln(a.out, ref.ID, ref.Name)
				if !dereference {
					continue
				}
				peeled, err := repo.PeelRef(ctx, ref)
				if err != nil {
					return fmt.Errorf("%s: %w", ref.Name, err)
				}
				if peeled != ref.ID {
					fmt.Fprintln(a.out, peeled, ref.Name+"^{}")
				}
			}
			return status
		}),
	}
	cmd.Flags().BoolVarP(&dereference, "dereference", "d", false, "print what each annotated tag peels to as well")
	return cmd
}
