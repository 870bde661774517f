package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) catFileCommand() *cobra.Command {
	var exists, typ, size, pretty, all, unordered, buffer bool
	var batchFormat, checkFormat string
	cmd := &cobra.Command{
		Use:   "cat-file (-e | -t | -s | -p | TYPE) OBJECT | cat-file (--batch | --batch-check) [--batch-all-objects] [--unordered]",
		Short: "Print objects, or their types and sizes",
		Example: `  gitkeel cat-file -p main~2:README.md
  gitkeel cat-file --batch-check --batch-all-objects`,
		Args: between(0, 2),
	}
	cmd.RunE = a.inRepo(func(ctx context.Context, repo *storage.Repository, args []string) error {
		single, batched := exists || typ || size || pretty, batchFormat+checkFormat != ""
		switch {
		case batched && len(args) == 0:
			b, err := newBatch(repo, a.out, batchFormat+checkFormat, batchFormat != "")
			if err != nil {
				return err
			}
			if all {
				return b.printAll(ctx, unordered)
			}
			return b.printRequested(ctx, cmd.InOrStdin())
		case batched || all || single && len(args) != 1 || !single && len(args) != 2:
			return usageError(cmd, errors.New("give one of -e, -t, -s, -p or a type, and an object; or only --batch or --batch-check"))
		case !single:
			return a.printAs(ctx, repo, args[0], args[1])
		}
		id, err := repo.Resolve(ctx, args[0])
		if err != nil {
			return err
		}
		if pretty {
			return a.printObject(ctx, repo, id, true)
		}
		info, err := repo.Stat(ctx, id)
		if exists && errors.Is(err, object.ErrNotFound) {
			return exitStatus(1)
		}
		if err != nil {
			return err
		}
		if typ {
			fmt.Fprintln(a.out, info.Type)
		}
		if size {
			fmt.Fprintln(a.out, info.Size)
		}
		return nil
	})
	f := cmd.Flags()
	f.BoolVarP(&exists, "exists", "e", false, "print nothing; exit with 1 if the object is absent")
	f.BoolVarP(&typ, "type", "t", false, "print the type")
	f.BoolVarP(&size, "size", "s", false, "print the size")
	f.BoolVarP(&pretty, "pretty", "p", false, "print the content; a tree as a list")
	f.StringVar(&batchFormat, "batch", "", "print a line in `FORMAT` and the content for each object named on standard input")
	f.StringVar(&checkFormat, "batch-check", "", "print a line in `FORMAT` for each object named on standard input")
	f.BoolVar(&all, "batch-all-objects", false, "take every packed and loose object instead of standard input")
	f.BoolVar(&unordered, "unordered", false, "with --batch-all-objects, use the fastest order")
	f.BoolVar(&buffer, "buffer", false, "accepted for git's sake: output is flushed only before waiting for input")
	f.Lookup("batch").NoOptDefVal, f.Lookup("batch-check").NoOptDefVal = defaultBatchFormat, defaultBatchFormat
	cmd.MarkFlagsMutuallyExclusive("exists", "type", "size", "pretty", "batch", "batch-check")
	return cmd
}

// printAs prints the object that rev names, peeled to the given type if it has
// another. It learns the type by reading the object, because asking first could
// download an external object twice.
func (a *app) printAs(ctx context.Context, repo *storage.Repository, typ, rev string) error {
	want, err := object.ParseType(typ)
	if err != nil {
		return err
	}
	id, err := repo.Resolve(ctx, rev)
	if err != nil {
		return err
	}
	r, err := repo.Read(ctx, id)
	if err != nil {
		return err
	}
	defer r.Close()
	if r.Type == want {
		_, err = io.Copy(a.out, r)
		return err
	}
	if id, err = repo.Resolve(ctx, fmt.Sprintf("%s^{%s}", id, want)); err != nil {
		return err
	}
	return a.printObject(ctx, repo, id, false)
}

func (a *app) printObject(ctx context.Context, repo *storage.Repository, id object.ID, pretty bool) error {
	r, err := repo.Read(ctx, id)
	if err != nil {
		return err
	}
	defer r.Close()
	if !pretty || r.Type != object.TypeTree {
		_, err = io.Copy(a.out, r)
		return err
	}
	tree, err := repo.ReadTree(ctx, id)
	if err != nil {
		return err
	}
	quote, err := quoter(ctx, repo)
	if err != nil {
		return err
	}
	for _, e := range tree.Entries {
		fmt.Fprintf(a.out, "%s %s %s\t%s\n", e.Mode, e.Mode.Type(), repo.Format().Hex(e.ID), quote(e.Name))
	}
	return nil
}
