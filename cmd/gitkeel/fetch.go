package main

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (a *app) fetchCommand() *cobra.Command {
	var opts wire.FetchOptions
	var flags remoteFlags
	cmd := &cobra.Command{
		Use:     "fetch [--prune] [--depth N|--unshallow] [REMOTE [REFSPEC...]]",
		Short:   "Bring objects and refs from a remote",
		Example: "  gitkeel fetch --prune\n  gitkeel fetch https://example.com/fork.git topic:review",
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, args []string) error {
			remote := ""
			if len(args) > 0 {
				remote, opts.Refspecs = args[0], refspecs(args[1:])
			}
			c, err := repo.Config(ctx)
			if err != nil {
				return err
			}
			a.warnOfUnrecordedODB()
			meter := newMeter(flags.quiet)
			if opts.ConnectOptions, err = a.connectOptions(c, flags, meter); err != nil {
				return err
			}
			results, err := wire.Fetch(ctx, repo, remote, &opts)
			meter.stop()
			return report{heading: "From " + shownRemote(c, remote), quiet: flags.quiet}.print(results, err)
		}),
	}
	f := cmd.Flags()
	f.BoolVarP(&opts.Prune, "prune", "p", false, "delete refs that the remote no longer has")
	f.BoolVarP(&opts.Force, "force", "f", false, "move refs even if that is no fast-forward")
	f.BoolVarP(&opts.NoTags, "no-tags", "n", false, "do not follow tags")
	f.IntVar(&opts.Deepen, "deepen", 0, "add `N` commits to a shallow history")
	f.BoolVar(&opts.Unshallow, "unshallow", false, "complete a shallow history")
	addShallowFlags(cmd, &opts.Depth, &opts.ShallowSince, &opts.ShallowExclude)
	flags.add(cmd)
	return cmd
}

// refspecs spells out git's shorthand "tag NAME".
func refspecs(args []string) (specs []string) {
	for i := 0; i < len(args); i++ {
		spec := args[i]
		if spec == "tag" && i+1 < len(args) {
			i++
			spec = "refs/tags/" + args[i] + ":refs/tags/" + args[i]
		}
		specs = append(specs, spec)
	}
	return specs
}

func addShallowFlags(cmd *cobra.Command, depth *int, since *time.Time, exclude *[]string) {
	f := cmd.Flags()
	f.Func("depth", "keep only `N` commits from each tip", func(text string) (err error) {
		if *depth, err = strconv.Atoi(text); err != nil || *depth < 1 {
			return errors.New("want a positive number")
		}
		return nil
	})
	f.Func("shallow-since", "keep only the commits from `DATE` on", func(text string) (err error) {
		*since, err = parseSince(text)
		return err
	})
	f.StringArrayVar(exclude, "shallow-exclude", nil, "keep only the commits that the remote's `REF` does not reach")
}

func parseSince(text string) (time.Time, error) {
	for _, layout := range []string{time.DateOnly, time.DateTime, time.RFC3339} {
		if t, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			return t, nil
		}
	}
	// A short number is more likely a year than a moment in 1970.
	if seconds, err := strconv.ParseInt(strings.TrimPrefix(text, "@"), 10, 64); err == nil && (len(text) > 8 || text[0] == '@') {
		return time.Unix(seconds, 0), nil
	}
	return time.Time{}, errors.New("want 2024-01-31, 2024-01-31T12:00:00Z or @SECONDS")
}
