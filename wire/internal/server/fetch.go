package server

import (
	"context"

	"github.com/gitkeel/gitkeel/wire/internal/server/upload"
)

func (x *exchange) advertiseFetch(ctx context.Context) error {
	session, err := x.newUpload(ctx)
	if err != nil {
		return err
	}
	if x.version() == 2 {
		return session.AdvertiseV2(ctx)
	}
	return session.AdvertiseV0(ctx, x.req.Stateless)
}

// answerV0Fetch answers a fetch in version 0 or 1. It reads only the wants. The
// haves come in rounds, which the session reads as it negotiates.
func (x *exchange) answerV0Fetch(ctx context.Context) error {
	fetch, caps, err := x.in.Wants(x.repo.Format())
	if err != nil {
		return err
	}
	x.beginCommand("fetch", caps)
	session, err := x.newUpload(ctx)
	if err != nil {
		return err
	}
	err = session.FetchV0(ctx, x.in, fetch, caps, x.req.Stateless)
	x.recordPack(session)
	return err
}

// answerV2Command answers one command of version 2, such as ls-refs or fetch.
func (x *exchange) answerV2Command(ctx context.Context) error {
	command, err := x.in.Command(x.repo.Format())
	if err != nil {
		return err
	}
	x.beginCommand(command.Name, command.Capabilities)
	session, err := x.newUpload(ctx)
	if err != nil {
		return err
	}
	err = session.Run(ctx, command)
	x.recordPack(session)
	return err
}

// newUpload returns a session of git-upload-pack on a fresh view of the repository.
func (x *exchange) newUpload(ctx context.Context) (*upload.Session, error) {
	repo, err := x.view(ctx)
	if err != nil {
		return nil, err
	}
	reachableOnly := repo.Bool("gitkeel.reachableOnly", false)
	if err := repo.Err(); err != nil {
		return nil, err
	}
	return &upload.Session{
		Repo:          repo,
		Out:           x.out,
		ReachableOnly: x.ReachableOnly || reachableOnly,
		Cache:         x.Shared.replies,
		Checksums:     &x.Shared.checksums,
		Links:         x.uploadLinks(),
	}, nil
}

// recordPack notes the pack that a session has sent, or had begun to send.
func (x *exchange) recordPack(session *upload.Session) {
	x.record.Objects = session.Objects
	x.record.Shared = session.Shared
}
