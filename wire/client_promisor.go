package wire

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Promisor returns a function for [storage.Options.Promisor] that fetches what
// a partial clone lacks from its promisor remotes, in the order of its config.
// The Credentials and HTTPHeader of opts go to the first of them only.
func Promisor(opts *ConnectOptions) func(ctx context.Context, repo *storage.Repository, ids []object.ID) error {
	return promisor(*cmp.Or(opts, &ConnectOptions{}), "")
}

// promisor sends credentials only to the remote at home, or if that is empty to the first.
func promisor(trusting ConnectOptions, home string) func(context.Context, *storage.Repository, []object.ID) error {
	others := trusting
	others.Credentials, others.HTTPHeader = Credentials{}, nil
	return func(ctx context.Context, repo *storage.Repository, ids []object.ID) error {
		cfg, err := repo.Config(ctx)
		if err != nil {
			return err
		}
		var failures []error
		for _, name := range cfg.Subsections("remote") {
			from, err := loadRemote(ctx, repo, name)
			if err != nil {
				return err
			}
			if !from.promisor {
				continue
			}
			how := &others
			if from.url == home || home == "" && len(failures) == 0 {
				how = &trusting
			}
			failures = append(failures, fetchPromised(ctx, repo, from, ids, how))
			if ids, err = stillAbsent(ctx, repo, ids); err != nil || len(ids) == 0 {
				return err
			}
		}
		return errors.Join(failures...)
	}
}

func fetchPromised(ctx context.Context, repo *storage.Repository, from *remoteConfig, ids []object.ID, opts *ConnectOptions) error {
	c, err := newClient(from.url, opts)
	if err != nil {
		return err
	}
	err = c.converse(ctx, protocol.UploadPack, "fetch missing objects from", func() error {
		// A tree comes with the trees below it, which saves a request for each.
		from.filter = "blob:none"
		f := &fetcher{client: c, repo: repo, from: from}
		if err := f.begin(ctx); err != nil {
			return err
		}
		defer f.quarantine.Close()
		if err := f.fetchAbsent(ctx, ids); err != nil {
			return err
		}
		_, err := f.quarantine.Publish(ctx, nil, nil)
		return err
	})
	// The protocol has no other way to say that an object does not exist.
	if said, ok := errors.AsType[*protocol.RemoteError](err); ok && len(ids) == 1 && strings.Contains(said.Message, "not our ref") {
		return nil
	}
	return err
}

func stillAbsent(ctx context.Context, repo *storage.Repository, ids []object.ID) (absent []object.ID, err error) {
	for _, id := range ids {
		present, err := hasLocally(ctx, repo, id)
		if err != nil {
			return nil, err
		}
		if !present {
			absent = append(absent, id)
		}
	}
	return absent, nil
}
