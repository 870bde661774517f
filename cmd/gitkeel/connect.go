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

// settings is git's config, of a repository or outside any.
type settings interface {
	Get(key string) (string, bool)
	All(key string) []string
	Bool(key string, unset bool) (bool, error)
	Int(key string, unset int64) (int64, error)
	Subsections(section string) []string
}

// talkFlags are those of every command that reads from a remote.
type talkFlags struct {
	quiet         bool
	serverOptions []string
}

func (t *talkFlags) add(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&t.quiet, "quiet", "q", false, "print only what went wrong")
	cmd.Flags().StringArrayVar(&t.serverOptions, "server-option", nil, "pass `OPTION` to the server")
}

// connectOptions reads how to reach remotes from the config and the environment.
// The meter may be nil.
func (a *app) connectOptions(c settings, talk talkFlags, m *meter) (wire.ConnectOptions, error) {
	version, errVersion := c.Int("protocol.version", 2)
	patience, errPatience := c.Int("http.lowSpeedTime", 0)
	header, errHeader := extraHeaders(c, "http.extraHeader")
	how := wire.ConnectOptions{
		AskCredentials: askCredentials,
		HTTPHeader:     header,
		HTTPClient:     &http.Client{Transport: &configuredTransport{config: c}},
		OpenLocal:      a.openLocalRemote,
		Timeout:        time.Duration(patience) * time.Second,
		ProtocolV0:     version < 2,
		ServerOptions:  talk.serverOptions,
	}
	if m != nil && m.visible {
		how.Progress, how.Messages = m.show, m
	}
	return how, errors.Join(errVersion, errPatience, errHeader)
}

// openLocalRemote opens a repository as its server would, without our -c.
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
	how, err := a.connectOptions(c, talkFlags{}, nil)
	if err != nil {
		return err
	}
	defer how.HTTPClient.CloseIdleConnections()
	return wire.Promisor(&how)(ctx, repo, ids)
}
