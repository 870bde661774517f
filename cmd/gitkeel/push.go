package main

import (
	"context"
	"fmt"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (a *app) pushCommand() *cobra.Command {
	var opts wire.PushOptions
	var quiet bool
	var leases []string
	cmd := &cobra.Command{
		Use:     "push [--atomic] [--force] [--force-with-lease=REF:ID] [-o OPTION] REMOTE REFSPEC...",
		Short:   "Send objects and refs to a remote",
		Example: "  gitkeel push origin main\n  gitkeel push --atomic origin main v1.0 :old-branch",
		Args:    between(1, math.MaxInt),
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, args []string) (err error) {
			if opts.Leases, err = parseLeases(ctx, repo, leases); err != nil {
				return err
			}
			c, err := repo.Config(ctx)
			if err != nil {
				return err
			}
			meter := newMeter(quiet)
			if opts.ConnectOptions, err = a.connectOptions(c, remoteFlags{}, meter); err != nil {
				return err
			}
			opts.Refspecs = refspecs(args[1:])
			opts.Messages = meter // What the remote's hooks say is printed even without a terminal.
			results, err := wire.Push(ctx, repo, args[0], &opts)
			meter.stop()
			return report{heading: "To " + shownRemote(c, args[0], "pushurl"), push: true, quiet: quiet}.print(results, err)
		}),
	}
	f := cmd.Flags()
	f.BoolVar(&opts.Atomic, "atomic", false, "move all of the refs or none")
	f.BoolVarP(&opts.Force, "force", "f", false, "move refs even if that is no fast-forward")
	f.StringArrayVar(&leases, "force-with-lease", nil, "force the remote's REF only if it is at ID, or with no ID absent, as `REF:ID`")
	f.StringArrayVarP(&opts.Options, "push-option", "o", nil, "pass `OPTION` to the remote's hooks")
	f.BoolVarP(&quiet, "quiet", "q", false, "print only what went wrong")
	return cmd
}

func parseLeases(ctx context.Context, repo *storage.Repository, flags []string) (map[string]object.ID, error) {
	leases := make(map[string]object.ID)
	for _, flag := range flags {
		name, expected, ok := strings.Cut(flag, ":")
		if !ok || name == "" {
			return nil, fmt.Errorf("--force-with-lease=%s: want REF:ID, or REF: for a ref that must not exist", flag)
		}
		id, err := repo.Format().ParseID(expected)
		if err != nil && expected != "" {
			if id, err = repo.Resolve(ctx, expected); err != nil {
				return nil, err
			}
		}
		leases[name] = id
	}
	return leases, nil
}
