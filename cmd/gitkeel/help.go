package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/gitkeel/gitkeel/storage"
)

// addGroup adds commands that the help lists together, under a title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
	}
	root.AddCommand(commands...)
}

// printUsage writes the part of a command's help that follows its description.
func printUsage(cmd *cobra.Command) error {
	w := tabwriter.NewWriter(cmd.OutOrStderr(), 0, 0, 3, ' ', 0)
	path := strings.TrimSuffix(cmd.CommandPath(), cmd.Name())
	fmt.Fprintf(w, "Usage:\n  %s%s\n", path, strings.ReplaceAll(cmd.Use, " | "+cmd.Name(), "\n  "+cmd.CommandPath()))
	if cmd.HasExample() {
		fmt.Fprintf(w, "\nExamples:\n%s\n", cmd.Example)
	}
	if cmd.HasAvailableSubCommands() {
		for _, group := range cmd.Groups() {
			listCommands(w, cmd, group.Title+" commands", group.ID)
		}
		if cmd.HasParent() {
			listCommands(w, cmd, "Commands", "")
		} else {
			listCommands(w, cmd, "Other commands", "")
		}
	}
	fmt.Fprintln(w, "\nFlags:")
	cmd.Flags().VisitAll(func(f *pflag.Flag) { describeFlag(w, f) })
	if cmd.HasAvailableSubCommands() {
		fmt.Fprintf(w, "\nRun '%s COMMAND --help' for more about one.\n", cmd.CommandPath())
	}
	return w.Flush()
}

func listCommands(w io.Writer, parent *cobra.Command, title, group string) {
	fmt.Fprintf(w, "\n%s:\n", title)
	for _, cmd := range parent.Commands() {
		if cmd.GroupID == group && cmd.IsAvailableCommand() {
			fmt.Fprintf(w, "  %-*s  %s\n", cmd.NamePadding(), cmd.Name(), cmd.Short)
		}
	}
}

func describeFlag(w io.Writer, f *pflag.Flag) {
	if f.Hidden {
		return
	}
	short := "   "
	if f.Shorthand != "" {
		short = "-" + f.Shorthand + ","
	}
	value, usage := pflag.UnquoteUsage(f)
	if value != "" && f.NoOptDefVal != "" {
		value = "[=" + value + "]"
	} else if value != "" {
		value = " " + value
	}
	if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, f.DefValue) && value != "" {
		usage += " (default " + strings.Replace(f.DefValue, "h0m0s", "h", 1) + ")"
	}
	fmt.Fprintf(w, "  %s --%s%s\t%s\n", short, f.Name, value, usage)
}

// helpCommand replaces cobra's own, which exits with 0 for an unknown command.
func helpCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "help [COMMAND]",
		Short: "Describe a command",
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil {
				return err
			}
			if len(rest) > 0 {
				return needCommand(topic, rest)
			}
			topic.InitDefaultHelpFlag()
			return topic.Help()
		},
		ValidArgsFunction: completeTopics,
	}
}

// needCommand is what a group of commands does when none of them is named.
func needCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		_ = cmd.Help()
		return exitStatus(1)
	}
	err := fmt.Errorf("unknown command %q", args[0])
	gitCommands := strings.Fields("add branch checkout commit config diff log merge pull rebase remote reset show status switch tag")
	cmd.SuggestionsMinimumDistance = 2
	if !cmd.HasParent() && slices.Contains(gitCommands, args[0]) {
		err = fmt.Errorf("%w; gitkeel stores and transfers, so use 'git %s' for that", err, args[0])
	} else if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		err = fmt.Errorf("%w; did you mean %q?", err, similar[0])
	}
	return usageError(cmd, err)
}

// usageError adds a line to err that points to the command's help.
func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nRun '%s --help' for usage", err, cmd.CommandPath())
}

// flagError reports a bad flag. If that is -C or -c, it says that these belong
// before the command.
func flagError(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok && slices.Contains([]string{"C", "c"}, unknown.GetSpecifiedName()) {
		err = fmt.Errorf("-%s goes before the command", unknown.GetSpecifiedName())
	}
	return usageError(cmd, err)
}

// between accepts from least to most arguments.
func between(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return usageError(cmd, fmt.Errorf("wrong number of arguments: %s", cmd.Use))
		}
		return nil
	}
}

// argOr returns the argument at index i, or fallback if there are fewer.
func argOr(args []string, i int, fallback string) string {
	if i < len(args) {
		return args[i]
	}
	return fallback
}

// withAdvice adds what to do next to the errors that have a usual cure.
func withAdvice(err error) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w\nStop what listens there, or choose another port, as in --listen 127.0.0.1:8081", err)
	case errors.Is(err, storage.ErrBusy):
		return fmt.Errorf("%w\nTry again when that has finished", err)
	}
	return err
}
