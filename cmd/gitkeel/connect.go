package main

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// settings reads git's config: a repository's, or the user's when the command
// runs outside a repository.
type settings interface {
	Get(key string) (string, bool)
	All(key string) []string
	Bool(key string, unset bool) (bool, error)
	Int(key string, unset int64) (int64, error)
	Subsections(section string) []string
}

// remoteFlags are the flags of every command that reads from a remote.
type remoteFlags struct {
	quiet         bool
	serverOptions []string
}

func (t *remoteFlags) add(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&t.quiet, "quiet", "q", false, "print only what went wrong")
	cmd.Flags().StringArrayVar(&t.serverOptions, "server-option", nil, "pass `OPTION` to the server")
}

// connectOptions reads how to reach remotes from the config and the environment.
// The meter may be nil.
func (a *app) connectOptions(c settings, flags remoteFlags, m *meter) (wire.ConnectOptions, error) {
	version, errVersion := c.Int("protocol.version", 2)
	idleSeconds, errIdle := c.Int("http.lowSpeedTime", 0)
	header, errHeader := extraHeaders(c, "http.extraHeader")
	how := wire.ConnectOptions{
		AskCredentials: askCredentials,
		HTTPHeader:     header,
		HTTPClient:     &http.Client{Transport: &configuredTransport{config: c}},
		OpenLocal:      a.openLocalRemote,
		Timeout:        time.Duration(idleSeconds) * time.Second,
		ProtocolV0:     version < 2,
		ServerOptions:  flags.serverOptions,
	}
	if m != nil && m.visible {
		how.Progress, how.Messages = m.show, m
	}
	return how, errors.Join(errVersion, errIdle, errHeader)
}

// openLocalRemote opens a remote that is a path on this machine. As in a server,
// this command's -c settings do not apply to it, and it fetches from no promisor.
func (a *app) openLocalRemote(ctx context.Context, path string) (*storage.Repository, error) {
	opts := a.options()
	opts.Config, opts.Promisor = nil, nil
	return storage.Open(ctx, path, opts)
}

// fetchPromised is every command's [storage.Options.Promisor].
func (a *app) fetchPromised(ctx context.Context, repo *storage.Repository, ids []object.ID) error {
	c, err := repo.Config(ctx)
	if err != nil {
		return err
	}
	how, err := a.connectOptions(c, remoteFlags{}, nil)
	if err != nil {
		return err
	}
	defer how.HTTPClient.CloseIdleConnections()
	return wire.Promisor(&how)(ctx, repo, ids)
}
