package main

import (
	"cmp"
	"context"
	"os"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/storage"
)

// addCompletions tells the shell what the flags and arguments of cmd and its
// subcommands can be. The shell completes those not listed here as file names.
func addCompletions(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		addCompletions(sub)
	}
	for flag, values := range map[string]string{
		"object-format": "sha1 sha256",
		"ref-format":    "files reftable",
		"filter":        "blob:none blob:limit=1m tree:0",
		"type":          "blob tree commit tag",
		"prune":         "now never 2.weeks.ago",
	} {
		if f := cmd.Flags().Lookup(flag); f != nil && f.NoOptDefVal == "" {
			_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(strings.Fields(values), cobra.ShellCompDirectiveNoFileComp))
		}
	}
	switch strings.TrimPrefix(cmd.CommandPath(), "gitkeel ") {
	case "push":
		cmd.ValidArgsFunction = firstThenRest(fromRepo(subsections("remote")), fromRepo(refNames))
	case "fetch", "ls-remote":
		cmd.ValidArgsFunction = firstThenRest(fromRepo(subsections("remote")), cobra.NoFileCompletions)
	case "cat-file", "show-ref", "blob-pack":
		cmd.ValidArgsFunction = fromRepo(refNames)
	case "bundle create":
		cmd.ValidArgsFunction = firstThenRest(cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault), fromRepo(refNames))
	case "odb prune":
		cmd.ValidArgsFunction = firstThenRest(fromRepo(subsections("odb")), cobra.NoFileCompletions)
	case "serve", "init", "upload-pack", "receive-pack":
		cmd.ValidArgsFunction = cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	case "gc", "fsck", "version", "update-ref", "odb status", "odb offload", "odb restore":
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
}

// firstThenRest completes the first argument in one way, and the rest in another.
func firstThenRest(first, rest cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) == 0 {
			return first(cmd, args, typed)
		}
		return rest(cmd, args, typed)
	}
}

// fromRepo offers the names that list finds in the current repository. It runs
// at a key press, so it starts no ODB helper and reports no error.
func fromRepo(list func(context.Context, *storage.Repository) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) (names []string, _ cobra.ShellCompDirective) {
		dirs, _ := cmd.Root().Flags().GetStringArray("directory")
		if changeDirs(dirs) != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		if repo, err := storage.Discover(cmd.Context(), cmp.Or(os.Getenv("GIT_DIR"), "."), &storage.Options{UserConfig: true}); err == nil {
			defer repo.Close()
			names = list(cmd.Context(), repo)
		}
		// Leave out any name with a character that the shell might expand.
		return slices.DeleteFunc(names, func(name string) bool {
			return !strings.HasPrefix(name, typed) || strings.ContainsFunc(name, specialToShell)
		}), cobra.ShellCompDirectiveNoFileComp
	}
}

func specialToShell(c rune) bool {
	return !unicode.IsLetter(c) && !unicode.IsDigit(c) && !strings.ContainsRune("-_./+@", c)
}

func refNames(ctx context.Context, repo *storage.Repository) (names []string) {
	for _, prefix := range []string{"refs/heads/", "refs/tags/"} {
		for ref, err := range repo.Refs(ctx, prefix) {
			if err == nil {
				names = append(names, strings.TrimPrefix(ref.Name, prefix))
			}
		}
	}
	return names
}

// subsections lists the remotes or the ODBs in the config.
func subsections(section string) func(context.Context, *storage.Repository) []string {
	return func(ctx context.Context, repo *storage.Repository) []string {
		config, err := repo.Config(ctx)
		if err != nil {
			return nil
		}
		return config.Subsections(section)
	}
}

func completeTopics(cmd *cobra.Command, args []string, typed string) (names []string, _ cobra.ShellCompDirective) {
	if parent, _, err := cmd.Root().Find(args); err == nil {
		for _, sub := range parent.Commands() {
			if sub.IsAvailableCommand() && strings.HasPrefix(sub.Name(), typed) {
				names = append(names, cobra.CompletionWithDesc(sub.Name(), sub.Short))
			}
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
