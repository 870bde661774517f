package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) odbStatusCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "Show whether each ODB can be reached, what it holds, and its cache",
		Example: "  gitkeel -C app.git odb status",
		Args:    between(0, 0),
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, _ []string) error {
			all, err := repo.ODBStatus(ctx)
			if err == nil && len(all) == 0 {
				fmt.Fprintln(a.out, "No ODB is configured. Add one with: git config odb.NAME.url dir:PATH")
			}
			for _, s := range all {
				a.printStatus(s)
				if s.Err != nil && err == nil {
					err = exitStatus(1)
				}
			}
			return err
		}),
	}
}

func (a *app) printStatus(s storage.ODBStatus) {
	row := func(label, text string) {
		if text != "" {
			fmt.Fprintf(a.out, "  %-13s %s\n", label, strings.Map(printable, text))
		}
	}
	state, capabilities, objects := "reachable", "all", count(s.Objects, s.Bytes)
	if s.Capabilities != nil {
		capabilities = strings.Join(s.Capabilities, " ")
	}
	switch {
	case errors.Is(s.Err, object.ErrCorrupt):
		state = "damaged: " + s.Err.Error()
	case s.Err != nil:
		state, capabilities, objects = "unreachable: "+s.Err.Error(), "", ""
	case s.Objects < 0:
		objects = "unknown: it cannot list them"
	}
	cache := count(s.CachedObjects, s.CachedBytes) + " among the loose objects"
	if s.CacheLimit == 0 {
		cache = "off"
	} else if s.CacheLimit > 0 {
		cache = count(s.CachedObjects, s.CachedBytes) + " of " + byteSize(s.CacheLimit)
	}
	fmt.Fprintln(a.out, strings.Map(printable, s.Name))
	row("source", s.Source)
	row("namespace", s.Namespace)
	row("state", state)
	row("capabilities", capabilities)
	row("holds", objects)
	row("cache", cache)
}

// odbMoveCommand returns the command "odb offload" or "odb restore". Did is the
// first word of its report.
func (a *app) odbMoveCommand(name, short, did string, move func(*storage.Repository, context.Context, *storage.MoveOptions) (storage.MoveStats, error)) *cobra.Command {
	return &cobra.Command{
		Use:     name,
		Short:   short,
		Example: "  gitkeel -C app.git odb " + name,
		Args:    between(0, 0),
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, _ []string) error {
			meter := newMeter(false)
			defer meter.stop()
			stats, err := move(repo, ctx, &storage.MoveOptions{Progress: meter.show})
			if err == nil || stats.Objects > 0 {
				fmt.Fprintln(a.out, did, count(int64(stats.Objects), stats.Bytes))
			}
			return err
		}),
	}
}

func (a *app) odbPruneCommand() *cobra.Command {
	var opts storage.PruneODBOptions
	var sharers []string
	cmd := &cobra.Command{
		Use:     "prune [--dry-run] [--grace DURATION] [--sharer DIR]... [--forget DIR]... NAME",
		Short:   "Mark an ODB's unused blobs, and delete those marked a grace period ago",
		Example: "  gitkeel odb prune --dry-run media\n  gitkeel odb prune --grace 72h --sharer . --sharer ../other.git media",
		Args:    between(1, 1),
		RunE: a.inRepo(func(ctx context.Context, repo *storage.Repository, args []string) error {
			if usesOtherIndex(repo) {
				return errors.New("GIT_INDEX_FILE names another index, whose blobs would look unused")
			}
			for _, dir := range sharers {
				other, err := storage.Open(ctx, dir, a.options())
				if err != nil {
					return err
				}
				defer other.Close()
				opts.Sharers = append(opts.Sharers, other)
			}
			opts.Grace = cmp.Or(opts.Grace, time.Nanosecond) // Zero would mean the default.
			result, err := repo.PruneODB(ctx, args[0], &opts)
			if errors.Is(err, storage.ErrSharedODB) {
				return fmt.Errorf("%w\nName each with '--sharer DIR', or give '--sharer .' if there is none", err)
			}
			if errors.Is(err, storage.ErrUnknownUser) {
				return fmt.Errorf("%w\nIf it has moved, name it with '--sharer DIR'. If it is gone for good, give '--forget' with that path or record", err)
			}
			marked, deleted := "marked", "deleted"
			if opts.DryRun {
				marked, deleted = "would mark", "would delete"
			}
			for _, blob := range result.Marked {
				fmt.Fprintln(a.out, marked, blob.ID, blob.Size)
			}
			for _, blob := range result.Deleted {
				fmt.Fprintln(a.out, deleted, blob.ID, blob.Size)
			}
			return err
		}),
	}
	cmd.Flags().BoolVarP(&opts.DryRun, "dry-run", "n", false, "change nothing")
	cmd.Flags().DurationVar(&opts.Grace, "grace", 14*24*time.Hour, "delete blobs that were marked this `DURATION` ago")
	cmd.Flags().StringArrayVar(&sharers, "sharer", nil, "a repository in `DIR` uses the store too; name them all")
	cmd.Flags().StringArrayVar(&opts.Forget, "forget", nil, "the store's user that was at `DIR` is gone for good")
	return cmd
}

func count(objects, bytes int64) string {
	if objects == 1 {
		return "1 object, " + byteSize(bytes)
	}
	return fmt.Sprintf("%d objects, %s", objects, byteSize(bytes))
}

func byteSize(n int64) string {
	if n < 1024 {
		return fmt.Sprint(n, " bytes")
	}
	size, units := float64(n)/1024, "KMGTPE"
	for ; size >= 1024; size /= 1024 {
		units = units[1:]
	}
	return fmt.Sprintf("%.1f %ciB", size, units[0])
}
