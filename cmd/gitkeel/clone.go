package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (a *app) cloneCommand() *cobra.Command {
	var opts wire.CloneOptions
	var flags remoteFlags
	var allBranches bool
	cmd := &cobra.Command{
		Use:   "clone [--bare|--mirror] [--depth N] [--filter SPEC] [-c KEY=VALUE] [--initial-refspec SPEC] URL [DIR]",
		Short: "Copy a remote into a new bare repository",
		Long: "Copy a remote into a new bare repository. If the remote offers a bundle and the\n" +
			"clone is interrupted, the same command carries on where it stopped.",
		Example: "  gitkeel clone https://example.com/app.git\n  gitkeel clone --depth 1 --filter blob:none git@example.com:app.git app.git",
		Args:    between(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir := argOr(args, 1, cloneDirName(args[0]))
			if dir == "" {
				return usageError(cmd, errors.New("the address suggests no name, so give a DIR"))
			}
			shallow := opts.Depth > 0 || !opts.ShallowSince.IsZero() || opts.ShallowExclude != nil
			if shallow && !cmd.Flags().Changed("single-branch") {
				opts.SingleBranch = !opts.Mirror && !allBranches
			}
			c, err := a.userConfig()
			if err != nil {
				return err
			}
			cloneConfig, err := config.LoadAll(nil, nil, config.Env{}, opts.Config)
			if err != nil {
				return err
			}
			a.warnOfUnrecordedODB()
			meter := newMeter(flags.quiet)
			defer meter.stop()
			if opts.ConnectOptions, err = a.connectOptions(config.Merge(c, cloneConfig), flags, meter); err != nil {
				return err
			}
			if !flags.quiet {
				fmt.Fprintf(os.Stderr, "Cloning into bare repository '%s'...\n", dir)
			}
			opts.Storage = *a.options()
			repo, err := wire.Clone(cmd.Context(), args[0], dir, &opts)
			if err != nil {
				return err
			}
			if isEmpty(cmd.Context(), repo) {
				a.logger.Warn("You appear to have cloned an empty repository.")
			}
			return repo.Close()
		},
	}
	f := cmd.Flags()
	f.Bool("bare", true, "make it without a work tree, as every clone is")
	f.BoolVar(&opts.Mirror, "mirror", false, "copy all refs, not only branches and tags")
	f.StringVarP(&opts.Branch, "branch", "b", "", "point HEAD at the branch or tag `NAME`")
	f.BoolVar(&opts.SingleBranch, "single-branch", false, "copy only HEAD's branch (the default of a shallow clone)")
	f.BoolVar(&allBranches, "no-single-branch", false, "copy every branch, even in a shallow clone")
	f.BoolVar(&opts.NoTags, "no-tags", false, "copy no tags, now or later")
	f.StringVar(&opts.Filter, "filter", "", "leave out what `SPEC` (such as blob:none) excludes until it is needed")
	f.StringArrayVarP(&opts.Config, "config", "c", nil, "set `KEY=VALUE` in the new repository's config")
	f.StringArrayVar(&opts.InitialRefspecs, "initial-refspec", nil, "fetch `SPEC` before ODB helpers start")
	f.StringVar(&opts.RefFormat, "ref-format", "", "files (the default) or reftable")
	addShallowFlags(cmd, &opts.Depth, &opts.ShallowSince, &opts.ShallowExclude)
	flags.add(cmd)
	return cmd
}

func isEmpty(ctx context.Context, repo *storage.Repository) bool {
	for ref, err := range repo.Refs(ctx, "refs/") {
		if err != nil || !ref.ID.IsZero() {
			return false
		}
	}
	head, err := repo.Ref(ctx, "HEAD")
	return err == nil && head.ID.IsZero()
}

// cloneDirName returns the directory that git would choose for a bare clone,
// or "" if the address suggests none.
func cloneDirName(address string) string {
	name := path.Base(strings.TrimSuffix(strings.TrimRight(filepath.ToSlash(address), "/"), "/.git"))
	name = name[strings.LastIndexAny(name, ":@")+1:]
	name = strings.TrimSuffix(strings.TrimSuffix(name, ".git"), ".bundle")
	if strings.Trim(name, "./") == "" {
		return ""
	}
	return name + ".git"
}
