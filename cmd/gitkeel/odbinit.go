package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/storeid"
)

func (a *app) odbInitCommand() *cobra.Command {
	var id string
	cmd := &cobra.Command{
		Use:   "init [--id ID] URL",
		Short: "Create a store if there is none, and print its id",
		Long: "Create a store if there is none, and print its id. Nothing in a store is removed.\n" +
			"A repository that has never had a store will use this one even if it lacks blobs.\n" +
			"With --id, the store takes the place of one that is lost for good: servers and\n" +
			"repositories that expect that id will use it.",
		Example: "  gitkeel odb init pebble:/srv/media",
		Args:    between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx := cmd.Context()
			backend, err := a.opener.Open(ctx, args[0], "")
			if err != nil {
				return err
			}
			records := backend.(external.RecordStore) // Every built-in backend is one.
			if cmd.Flags().Changed("id") {
				err = storeid.Assign(ctx, records, id)
			} else {
				id, err = storeid.FindOrAssign(ctx, records)
			}
			if err != nil {
				return err
			}
			if err := storeid.Confirm(ctx, records); err != nil {
				return err
			}
			fmt.Fprintln(a.out, id)
			return nil
		},
	}
	cmd.Flags().StringVar(&id, "id", "", "make the store answer to this `ID` too")
	return cmd
}
