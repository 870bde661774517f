package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/external/odburl"
	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// app holds what all commands share during one run of the program.
type app struct {
	config []string // From the environment and -c.
	logger *slog.Logger
	opener odburl.Opener
	out    *bufio.Writer // Standard output, flushed at exit.
}

func newApp() *app {
	return &app{logger: slog.New(&warnings{out: os.Stderr}), out: bufio.NewWriterSize(os.Stdout, 64<<10)}
}

func (a *app) close() error { return errors.Join(a.out.Flush(), a.opener.Close()) }

// options returns how every command opens repositories.
func (a *app) options() *storage.Options {
	_, inHelper := os.LookupEnv("GIT_NO_EXTERNAL_ODB")
	return &storage.Options{
		OpenODB: a.opener.Open, RunHelpers: true, NoConfigODBs: inHelper,
		UserConfig: true, Config: a.config, Logger: a.logger, Promisor: a.fetchPromised,
	}
}

// open opens the repository that the command runs in.
func (a *app) open(ctx context.Context) (*storage.Repository, error) {
	a.warnOfLayout()
	if dir := os.Getenv("GIT_DIR"); dir != "" {
		return storage.Open(ctx, dir, a.options())
	}
	return storage.Discover(ctx, ".", a.options())
}

// inRepo returns a command's RunE, which opens the repository, calls run and
// closes the repository.
func (a *app) inRepo(run func(ctx context.Context, repo *storage.Repository, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		repo, err := a.open(cmd.Context())
		if errors.Is(err, storage.ErrNotRepository) {
			return fmt.Errorf("%w\nRun this inside one, or name one with 'gitkeel -C DIR %s'", err, strings.TrimPrefix(cmd.CommandPath(), "gitkeel "))
		}
		if err != nil {
			return err
		}
		return errors.Join(run(cmd.Context(), repo, args), repo.Close())
	}
}

// userConfig returns the configuration that holds outside any repository.
func (a *app) userConfig() (*config.Config, error) {
	home, _ := os.UserHomeDir()
	return config.LoadAll(vfs.OS{}, config.UserFiles(), config.Env{Home: home}, a.config)
}
