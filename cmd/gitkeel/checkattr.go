package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) checkAttrCommand() *cobra.Command {
	var all bool
	var source string
	cmd := &cobra.Command{
		Use:   "check-attr [--source REV] (ATTR... | -a) -- PATH...",
		Short: "Print the attributes of paths",
		Example: `  gitkeel check-attr odb -- img/a.jpg
  gitkeel -C app.git check-attr --source main -a -- img/a.jpg`,
	}
	cmd.RunE = a.inRepo(func(ctx context.Context, repo *storage.Repository, args []string) error {
		// The arguments before split are attributes, and the rest are paths.
		// Without "--" there is one attribute, or none with -a.
		split := cmd.ArgsLenAtDash()
		if split < 0 && all {
			split = 0
		} else if split < 0 {
			split = 1
		}
		if split >= len(args) || all != (split == 0) {
			return usageError(cmd, errors.New("give attributes or -a, and then paths"))
		}
		m, err := repo.Attributes(ctx, source)
		if err != nil {
			return err
		}
		quote, err := quoter(ctx, repo)
		if err != nil {
			return err
		}
		for _, typed := range args[split:] {
			path, err := treePath(repo, typed)
			if err != nil {
				return err
			}
			attrs, err := attributesOf(m, path, args[:split])
			if err != nil {
				return err
			}
			for _, attr := range attrs {
				fmt.Fprintf(a.out, "%s: %s: %s\n", quote(typed), attr.Name, attr.Info())
			}
		}
		return nil
	})
	cmd.Flags().BoolVarP(&all, "all", "a", false, "print every attribute that is specified")
	cmd.Flags().StringVar(&source, "source", "", "read .gitattributes from `REV` instead of the work tree")
	return cmd
}

func attributesOf(m *attributes.Matcher, path string, names []string) (attrs []attributes.Attr, err error) {
	if len(names) == 0 {
		return m.All(path)
	}
	for _, name := range names {
		attr, err := m.Get(path, name)
		if err != nil {
			return nil, err
		}
		attrs = append(attrs, attr)
	}
	return attrs, nil
}
