package fetch

import (
	"context"
	"errors"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Promisor fetches the objects that a partial clone left out, when they are read.
type Promisor struct {
	Connect client.Options

	// TrustedURL is the address of the one remote that is sent the credentials and
	// the HTTP header in Connect. Empty means the first promisor remote in the config.
	TrustedURL string
}

// Fetch asks the repository's promisor remotes in the order of its config, until
// all of ids are here. If some are still absent then, it returns the remotes'
// failures. There are none if the remotes simply lack the objects.
func (p Promisor) Fetch(ctx context.Context, repo *storage.Repository, ids []object.ID) error {
	cfg, err := repo.Config(ctx)
	if err != nil {
		return err
	}
	var outcomes []error // One for each remote that was asked, nil if it did not fail.
	for _, name := range cfg.Subsections("remote") {
		config, err := client.LoadRemote(ctx, repo, name)
		if err != nil {
			return err
		}
		if !config.Promisor {
			continue
		}
		connect := p.Connect
		trusted := config.URL == p.TrustedURL || p.TrustedURL == "" && len(outcomes) == 0
		if !trusted {
			connect.Transport.Credentials = transport.Credentials{}
			connect.Transport.Header = nil
		}
		outcomes = append(outcomes, fetchPromised(ctx, repo, config, ids, connect))

		ids, err = client.AbsentLocally(ctx, repo, ids)
		if err != nil || len(ids) == 0 {
			return err
		}
	}
	return errors.Join(outcomes...)
}

// fetchPromised fetches objects from one remote, and moves no ref.
func fetchPromised(ctx context.Context, repo *storage.Repository, config *client.RemoteConfig, ids []object.ID, connect client.Options) error {
	conn, err := client.NewConn(config.URL, connect)
	if err != nil {
		return err
	}
	// With this filter a tree comes with the trees below it, which saves a request for each.
	config.Filter = "blob:none"
	f := &Fetcher{conn: conn, repo: repo, config: config}
	err = conn.Converse(ctx, protocol.UploadPack, "fetch missing objects from", func() error {
		if err := f.openQuarantine(ctx); err != nil {
			return err
		}
		defer f.quarantine.Close()
		if err := f.fetchAbsent(ctx, ids, nil); err != nil {
			return err
		}
		_, err := f.quarantine.Publish(ctx, nil, nil)
		return err
	})

	// "not our ref" is the protocol's only way to say that an object does not exist.
	// With several ids it stays a failure, because the others did not arrive either.
	refusal, refused := errors.AsType[*protocol.RemoteError](err)
	if refused && len(ids) == 1 && strings.Contains(refusal.Message, "not our ref") {
		return nil
	}
	return err
}
