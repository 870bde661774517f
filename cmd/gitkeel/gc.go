package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) gcCommand() *cobra.Command {
	var opts storage.GCOptions
	var auto, quiet bool
	cmd := &cobra.Command{
		Use:     "gc [--prune=WHEN] [--full] [--auto]",
		Short:   "Repack the repository, and delete unreachable objects that have expired",
		Example: "  gitkeel gc\n  gitkeel gc --full --prune=now",
		Args:    between(0, 0),
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, _ []string) error {
			if auto {
				if due, err := repo.NeedsGC(ctx); !due {
					return err
				}
			}
			if usesOtherIndex(repo) {
				a.logger.Warn("pruning nothing, because GIT_INDEX_FILE names another index")
				opts.Prune = "never"
			}
			meter := newMeter(quiet)
			defer meter.stop()
			opts.Progress = meter.show
			_, err := repo.GC(ctx, &opts)
			if auto && errors.Is(err, storage.ErrBusy) {
				return nil // Another process is doing the maintenance.
			}
			return err
		}),
	}
	cmd.Flags().StringVar(&opts.Prune, "prune", "", "delete unreachable objects older than `WHEN`: now, never, 3.days.ago or a date (default gc.pruneExpire, or 2.weeks.ago)")
	cmd.Flags().BoolVar(&opts.Full, "full", false, "merge all packs into one")
	cmd.Flags().BoolVar(&auto, "auto", false, "do nothing unless packs or loose objects have piled up")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "show no progress")
	return cmd
}

func (a *app) fsckCommand() *cobra.Command {
	var opts storage.FsckOptions
	cmd := &cobra.Command{
		Use:     "fsck [--external]",
		Short:   "Check the repository's files, objects, refs and connectivity",
		Long:    "Check the repository's files, objects, refs and connectivity. It prints each\nproblem, and exits with 1 if the repository is damaged.",
		Example: "  gitkeel fsck --external",
		Args:    between(0, 0),
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, _ []string) (status error) {
			meter := newMeter(false)
			defer meter.stop()
			opts.Progress = meter.show
			for p, err := range repo.Fsck(ctx, &opts) {
				if err != nil {
					return err
				}
				meter.stop() // Or the bars would overwrite the problems.
				label := "warning"
				if p.Severity == object.Error {
					label, status = "error", exitStatus(1)
				}
				// Names come from the repository, and must not drive the terminal.
				fmt.Fprintf(a.out, "%s: %s\n", label, strings.Map(printable, p.String()))
			}
			return status
		}),
	}
	cmd.Flags().BoolVar(&opts.External, "external", false, "download and hash external blobs too")
	return cmd
}

func printable(r rune) rune {
	if strconv.IsPrint(r) {
		return r
	}
	return ' '
}
