// Command gitkeel stores, serves and clones git repositories without git.
//
// Run "gitkeel help" for its commands.
//
// The commands are thin: each parses its flags with cobra, calls the packages
// storage, wire or cluster, and prints the result in git's layout. Each is built
// by a method of app, and rootCommand lists them all. The app holds what they
// share: the -c settings, the logger, the open ODBs and a buffered standard output.
//
// A command that fails returns an error, which is printed, and the program exits
// with 128. A command whose answer is "no" returns an exitStatus instead.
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
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "gitkeel:", withAdvice(err))
		return 128 // Git's status for a fatal error, which leaves 1 to mean "no".
	}
	return 0
}

// exitStatus is an error that sets the program's exit status and prints nothing.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func (a *app) rootCommand() *cobra.Command {
	var dirs []string
	root := &cobra.Command{
		Use:   "gitkeel [-C DIR] [-c KEY=VALUE] COMMAND",
		Short: "Store, serve and clone git repositories without git",
		Example: "  gitkeel serve --allow-push --create repos       # then: git push http://127.0.0.1:8080/demo.git HEAD\n" +
			"  gitkeel clone https://example.com/app.git\n" +
			"  gitkeel -C app.git cat-file -p main:README.md\n" +
			"  source <(gitkeel completion bash)",
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		// Like git's, these flags come before the command, which may have a -c of its own.
		TraverseChildren:  true,
		Args:              cobra.ArbitraryArgs,
		RunE:              needCommand,
		PersistentPreRunE: func(*cobra.Command, []string) error { return errors.Join(a.readEnvConfig(), changeDirs(dirs)) },
	}
	root.Flags().StringArrayVarP(&dirs, "directory", "C", nil, "run as if started in `DIR`")
	root.Flags().StringArrayVarP(&a.config, "config", "c", nil, "override a config setting, as `KEY=VALUE`")
	root.SetFlagErrorFunc(flagError)
	root.SetUsageFunc(printUsage)
	root.SetHelpCommand(helpCommand())
	addGroup(root, "Server", a.serveCommand(), a.clusterCommand(), a.uploadPackCommand(), a.receivePackCommand())
	addGroup(root, "Client", a.initCommand(), a.cloneCommand(), a.fetchCommand(), a.pushCommand(), a.lsRemoteCommand())
	addGroup(root, "Maintenance", a.gcCommand(), a.fsckCommand(), a.odbCommand(), a.bundleCommand())
	addGroup(root, "Low-level", a.catFileCommand(), a.hashObjectCommand(), a.checkAttrCommand(), a.showRefCommand(),
		a.updateRefCommand(), a.indexPackCommand(), a.blobPackCommand())
	root.AddCommand(versionCommand())
	addCompletions(root)
	return root
}

// changeDirs applies each -C in turn, so a relative one starts from the one before.
func changeDirs(dirs []string) error {
	for _, dir := range dirs {
		if dir == "" {
			continue
		}
		if err := os.Chdir(dir); err != nil {
			return err
		}
	}
	return nil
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
