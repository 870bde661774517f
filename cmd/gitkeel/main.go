// Command gitkeel stores, serves and clones git repositories without git.
//
// Run "gitkeel help" for its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
)

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // A second signal kills.

	a := newApp()
	err := a.rootCommand().ExecuteContext(ctx)
	err = errors.Join(err, a.close())
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "gitkeel:", err)
		return 128 // As git's fatal errors, so that 1 can mean "no".
	}
	return 0
}

// exitStatus ends a command that has nothing more to say.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func (a *app) rootCommand() *cobra.Command {
	var dirs []string
	root := &cobra.Command{
		Use:           "gitkeel [-C DIR] [-c KEY=VALUE] COMMAND",
		Short:         "Store, serve and clone git repositories without git",
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		// Like git's, these flags come before the command, which may have a -c of its own.
		TraverseChildren:      true,
		DisableFlagsInUseLine: true,
		Args:                  cobra.ArbitraryArgs,
		RunE:                  needCommand,
		PersistentPreRunE: func(*cobra.Command, []string) error {
			for _, dir := range dirs {
				if dir == "" {
					continue
				} else if err := os.Chdir(dir); err != nil {
					return err
				}
			}
			return nil
		},
	}
	root.Flags().StringArrayVarP(&dirs, "directory", "C", nil, "run as if started in `DIR`")
	root.Flags().StringArrayVarP(&a.config, "config", "c", nil, "override a config setting, as `KEY=VALUE`")
	root.SetFlagErrorFunc(usageError)
	root.AddCommand(
		a.serveCommand(),
		a.initCommand(),
		a.cloneCommand(),
		a.fetchCommand(),
		a.pushCommand(),
		a.lsRemoteCommand(),
		a.catFileCommand(),
		a.hashObjectCommand(),
		a.checkAttrCommand(),
		a.showRefCommand(),
		a.updateRefCommand(),
		a.indexPackCommand(),
		a.bundleCommand(),
		a.gcCommand(),
		a.fsckCommand(),
		a.odbCommand(),
		a.uploadPackCommand(),
		a.receivePackCommand(),
		a.blobPackCommand(),
		versionCommand(),
	)
	return root
}

// needCommand is what a group of commands does when none of them is named.
func needCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		_ = cmd.Help()
		return exitStatus(1)
	}
	err := fmt.Errorf("unknown command %q", args[0])
	cmd.SuggestionsMinimumDistance = 2
	if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		err = fmt.Errorf("%w; did you mean %q?", err, similar[0])
	}
	return usageError(cmd, err)
}

// usageError adds to err where to learn a command's use.
func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nRun '%s --help' for usage", err, cmd.CommandPath())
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

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  between(0, 0),
		Run:   func(*cobra.Command, []string) { fmt.Println("gitkeel version", version()) },
	}
}
