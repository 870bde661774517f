package engine

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/external/odburl"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (gitkeel) Serve(ctx context.Context, root string, opts ServeOptions) (http.Handler, func() error, error) {
	odbs := new(odburl.Opener)
	dirOpts := &wire.DirOptions{Storage: storage.Options{OpenODB: odbs.Open}}
	if opts.ODB != "" {
		dirOpts.ODBs = []wire.DirODB{{Name: "media", URL: opts.ODB}}
	}
	dir, err := wire.OpenDir(ctx, root, dirOpts)
	if err != nil {
		return nil, nil, err
	}
	server := &wire.Server{
		Repos:     dir,
		Create:    dir.Create,
		Authorize: func(context.Context, *wire.Request) error { return nil },
		Logger:    slog.Default(),
	}
	if !opts.Share {
		server.Limits.CacheBytes = -1
	}
	var loop errgroup.Group
	closing := make(chan struct{})
	if opts.GCLoop != "" {
		loop.Go(func() error { return collectUntil(ctx, closing, dir, opts.GCLoop) })
	}
	return server, func() error {
		close(closing)
		return errors.Join(loop.Wait(), dir.Close(), odbs.Close())
	}, nil
}

// collectUntil runs gc again and again, until closing is closed. It prunes what
// is a minute old, so that the repository stops growing.
func collectUntil(ctx context.Context, closing <-chan struct{}, dir *wire.Dir, name string) error {
	repo, release, err := dir.Open(ctx, &wire.Request{Repo: name})
	if err != nil {
		return err
	}
	defer release()
	for {
		if _, err := repo.GC(ctx, &storage.GCOptions{Prune: "1.minute.ago"}); err != nil && !errors.Is(err, storage.ErrBusy) {
			return err
		}
		select {
		case <-closing:
			return nil
		case <-time.After(time.Second):
		}
	}
}
