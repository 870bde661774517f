package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) initCommand() *cobra.Command {
	var opts storage.InitOptions
	var format string
	var quiet bool
	cmd := &cobra.Command{
		Use:     "init [--bare] [-b BRANCH] [--object-format=F] [--ref-format=F] [DIR]",
		Short:   "Create an empty repository",
		Example: "  gitkeel init --bare app.git",
		Args:    between(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := a.userConfig()
			if err != nil {
				return err
			}
			if opts.Format, err = object.ParseFormat(cmp.Or(format, "sha1")); err != nil {
				return err
			}
			branch, _ := c.Get("init.defaultBranch")
			opts.Branch = cmp.Or(opts.Branch, branch)
			opts.Options = *a.options()
			dir := argOr(args, 0, ".")
			if gitDir := os.Getenv("GIT_DIR"); gitDir != "" && len(args) == 0 {
				opts.Bare = opts.Bare || filepath.Base(gitDir) != ".git"
				if opts.Bare {
					dir = gitDir
				} else {
					dir = filepath.Dir(filepath.Clean(gitDir))
				}
			}
			outcome := "Initialized empty"
			repo, err := storage.Init(cmd.Context(), dir, &opts)
			if errors.Is(err, fs.ErrExist) {
				outcome = "Reinitialized existing"
				repo, err = storage.Open(cmd.Context(), dir, &opts.Options)
			}
			if err != nil {
				return err
			}
			defer repo.Close()
			if format != "" && repo.Format() != opts.Format {
				return fmt.Errorf("%s is a %s repository already", repo.Dir(), repo.Format())
			}
			if !quiet {
				fmt.Fprintf(a.out, "%s Git repository in %s/\n", outcome, repo.Dir())
			}
			return nil
		},
	}
	f := cmd.Flags()
	f.BoolVar(&opts.Bare, "bare", false, "make it without a work tree")
	f.StringVarP(&opts.Branch, "initial-branch", "b", "", "the `BRANCH` that HEAD names (default init.defaultBranch, or main)")
	f.StringVar(&format, "object-format", "", "sha1 (the default) or sha256")
	f.StringVar(&opts.RefFormat, "ref-format", "", "files (the default) or reftable")
	f.BoolVarP(&quiet, "quiet", "q", false, "print nothing")
	return cmd
}
