package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (a *app) lsRemoteCommand() *cobra.Command {
	var flags remoteFlags
	var symref bool
	cmd := &cobra.Command{
		Use:     "ls-remote [--symref] URL",
		Short:   "List a remote's refs",
		Example: "  gitkeel ls-remote --symref https://example.com/app.git",
		Args:    between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var c settings
			repo, err := a.open(cmd.Context())
			if err == nil {
				defer repo.Close()
				c, err = repo.Config(cmd.Context())
			} else if errors.Is(err, storage.ErrNotRepository) {
				c, err = a.userConfig()
			}
			if err != nil {
				return err
			}
			how, err := a.connectOptions(c, flags, nil)
			if err != nil {
				return err
			}
			for ref, err := range wire.ListRefs(cmd.Context(), remoteURL(c, args[0]), &wire.ListOptions{ConnectOptions: how}) {
				if err != nil {
					return err
				}
				if ref.ID.IsZero() {
					continue
				}
				name := printableRef(ref.Name)
				if symref && ref.Target != "" {
					fmt.Fprintf(a.out, "ref: %s\t%s\n", printableRef(ref.Target), name)
				}
				fmt.Fprintf(a.out, "%s\t%s\n", ref.ID, name)
				if !ref.Peeled.IsZero() {
					fmt.Fprintf(a.out, "%s\t%s^{}\n", ref.Peeled, name)
				}
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&symref, "symref", false, "show what symbolic refs point at")
	flags.add(cmd)
	return cmd
}
