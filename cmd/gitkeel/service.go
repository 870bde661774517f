package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (a *app) uploadPackCommand() *cobra.Command {
	return a.serviceCommand("upload-pack", "Serve one fetch on standard input and output", wire.Request{})
}

func (a *app) receivePackCommand() *cobra.Command {
	return a.serviceCommand("receive-pack", "Take one push on standard input and output", wire.Request{Push: true})
}

func (a *app) serviceCommand(name, short string, req wire.Request) *cobra.Command {
	cmd := &cobra.Command{
		Use:     name + " [--stateless-rpc] [--advertise-refs] DIR",
		Short:   short,
		Long:    short + ".\nGit runs it when given --" + name + "='gitkeel " + name + "'. GIT_PROTOCOL selects the version.",
		Example: "  git config remote.origin." + strings.ReplaceAll(name, "-", "") + " 'gitkeel " + name + "'",
		Args:    between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if os.Getenv("GIT_NAMESPACE") != "" {
				return errors.New("GIT_NAMESPACE is not supported") // Ignoring it would show every namespace.
			}
			ctx := cmd.Context()
			repo, err := a.openServed(ctx, args[0])
			if err != nil {
				return err
			}
			server := &wire.Server{
				Repos:     wire.Single(repo),
				Authorize: func(context.Context, *wire.Request) error { return nil }, // The file system decides.
				Limits:    wire.Limits{Idle: -1, CacheBytes: -1},
			}
			req.Protocol = os.Getenv("GIT_PROTOCOL")
			return errors.Join(server.ServeStream(ctx, &req, interruptible(ctx, os.Stdin), os.Stdout), repo.Close())
		},
	}
	f := cmd.Flags()
	f.BoolVar(&req.Stateless, "stateless-rpc", false, "answer one request, without the advertisement")
	f.BoolVar(&req.AdvertiseOnly, "advertise-refs", false, "send only the advertisement")
	f.BoolVar(&req.AdvertiseOnly, "http-backend-info-refs", false, "the same as --advertise-refs")
	return cmd
}

// openServed finds a repository as git's services do. It expands "~" and "~USER"
// itself, because a client quotes the path and so the shell does not. The suffix
// ".git" may be left off. The repository has no promisor, so that a client cannot
// make it fetch from another remote.
func (a *app) openServed(ctx context.Context, path string) (*storage.Repository, error) {
	home, _ := os.UserHomeDir()
	path, err := config.ExpandHome(path, home)
	if err != nil {
		return nil, err
	}
	opts := a.options()
	opts.Promisor = nil
	repo, err := storage.Open(ctx, path, opts)
	if errors.Is(err, storage.ErrNotRepository) && !strings.HasSuffix(path, ".git") {
		return storage.Open(ctx, filepath.Clean(path)+".git", opts)
	}
	return repo, err
}
