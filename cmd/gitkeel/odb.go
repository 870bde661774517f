package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/external/helper"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) odbCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "odb COMMAND",
		Short: "Work with external object databases",
		Long: "Work with external object databases (ODBs), which keep chosen blobs outside the\n" +
			"packs. The config names an ODB, and the attribute odb=NAME sends files to it.",
		Example: "  git config odb.media.url dir:/srv/media\n  echo '*.mp4 odb=media' >>.gitattributes\n  gitkeel odb offload",
		RunE:    needCommand,
	}
	cmd.AddCommand(
		a.odbInitCommand(),
		a.odbStatusCommand(),
		a.odbMoveCommand("offload", "Move the matching blobs of existing history to their ODBs", "Offloaded", (*storage.Repository).Offload),
		a.odbMoveCommand("restore", "Bring every external blob back into the repository", "Restored", (*storage.Repository).Restore),
		a.odbPruneCommand(),
		a.odbHelperCommand(),
	)
	return cmd
}

func (a *app) odbHelperCommand() *cobra.Command {
	var namespace string
	cmd := &cobra.Command{
		Use:     "helper [--namespace NAME] URL",
		Short:   "Serve a built-in backend as a process helper, on standard input and output",
		Example: "  git config odb.media.subprocessCommand 'gitkeel odb helper pebble:/var/lib/media'",
		Args:    between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			backend, err := a.opener.Open(cmd.Context(), args[0], namespace)
			if err != nil {
				return err
			}
			return helper.Serve(cmd.Context(), backend, os.Stdin, os.Stdout, &helper.ServeOptions{Logger: a.logger})
		},
	}
	cmd.Flags().StringVar(&namespace, "namespace", "", "serve only the part of the store with this `NAME`")
	return cmd
}
