package server

import (
	"context"
	"errors"
	"fmt"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/served"
)

// transportSection is the section of git's config whose keys can turn a service
// off for one transport, as http.receivePack and daemon.uploadPack do.
type transportSection string

const (
	httpSection   transportSection = "http"
	daemonSection transportSection = "daemon"
	noSection     transportSection = "" // Git has no such keys for SSH and other streams.
)

// admit authorizes the request and opens its repository. A push to a repository
// that does not exist is admitted if the application can create it.
func (x *exchange) admit(ctx context.Context, section transportSection) error {
	if err := x.authorize(ctx); err != nil {
		return refusalFor(err)
	}
	err := x.openRepo(ctx)
	if errors.Is(err, storage.ErrNotRepository) && x.req.Push && x.Hooks.Create != nil {
		return nil
	}
	if err != nil {
		return err
	}
	return x.checkServiceIsOn(ctx, section)
}

func (x *exchange) authorize(ctx context.Context) error {
	if x.Hooks.Authorize != nil {
		return x.Hooks.Authorize(ctx, x.req)
	}
	if x.req.Push {
		return fmt.Errorf("%w: this server is read-only", protocol.ErrForbidden)
	}
	return nil
}

// openRepo sets x.repo. The repository is released when the request's work ends.
func (x *exchange) openRepo(ctx context.Context) error {
	if x.Hooks.Open == nil {
		return refusalFor(storage.ErrNotRepository)
	}
	repo, release, err := x.Hooks.Open(ctx, x.req)
	if err != nil {
		return refusalFor(err)
	}
	x.repo, x.releaseRepo = repo, release
	return nil
}

// checkServiceIsOn fails if the repository's config turns the request's service
// off for its transport.
func (x *exchange) checkServiceIsOn(ctx context.Context, section transportSection) error {
	if section == noSection {
		return nil
	}
	key := string(section) + ".uploadPack"
	if x.req.Push {
		key = string(section) + ".receivePack"
	}
	config, err := x.repo.Config(ctx)
	if err != nil {
		return err
	}
	on, err := config.Bool(key, true)
	if err != nil {
		return err
	}
	if !on {
		return fmt.Errorf("%w: %s is false", protocol.ErrForbidden, key)
	}
	return nil
}

// view returns the repository as the request may see it. Each command takes a new
// view, so a long connection follows changes to the config and to RefFilter's answer.
func (x *exchange) view(ctx context.Context) (*served.Repo, error) {
	var visible func(ref string) bool
	if x.Hooks.RefFilter != nil {
		var err error
		visible, err = x.Hooks.RefFilter(ctx, x.req)
		if err != nil {
			return nil, refusalFor(err)
		}
	}
	if x.req.Push {
		return served.New(ctx, x.repo, "receive", visible)
	}
	return served.New(ctx, x.repo, "uploadpack", visible)
}
