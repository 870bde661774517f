package wire

import (
	"context"

	"github.com/gitkeel/gitkeel/wire/internal/upload"
)

// upload runs work in a session that sees the repository as it is now.
func (x *exchange) upload(ctx context.Context, work func(*upload.Session) error) error {
	repo, err := x.view(ctx)
	if err != nil {
		return err
	}
	confined := repo.Bool("gitkeel.reachableOnly", false)
	if err := repo.Err(); err != nil {
		return err
	}
	session := &upload.Session{Repo: repo, Out: x.out, ReachableOnly: x.ReachableOnly || confined,
		Cache: x.replies, Checksums: &x.checksums, Links: x.links()}
	err = work(session)
	x.record.Objects, x.record.Shared = session.Objects, session.Shared
	return err
}

func (x *exchange) advertiseUpload(ctx context.Context) error {
	return x.upload(ctx, func(s *upload.Session) error {
		if x.version() == 2 {
			return s.AdvertiseV2(ctx)
		}
		return s.AdvertiseV0(ctx, x.req.Stateless)
	})
}

func (x *exchange) answerV0(ctx context.Context) error {
	fetch, caps, err := x.in.Wants(x.repo.Format())
	if err != nil {
		return err
	}
	x.begin("fetch", caps)
	return x.upload(ctx, func(s *upload.Session) error { return s.FetchV0(ctx, x.in, fetch, caps, x.req.Stateless) })
}

func (x *exchange) answerV2(ctx context.Context) error {
	command, err := x.in.Command(x.repo.Format())
	if err != nil {
		return err
	}
	x.begin(command.Name, command.Capabilities)
	return x.upload(ctx, func(s *upload.Session) error { return s.Run(ctx, command) })
}
